import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from gpgraph import GPGraphWarning, InputError, Predictive, metrics
from gpgraph.predictive.continuous import Normal
from tests.reference import close


def test_regression_scores_skip_unknown_targets():
    found = metrics.scores([1.0, 5.0, np.nan], [0.0, 0.0, 0.0], [1.0, 2.0, 1.0])
    crps = [
        integrate.quad(lambda t, y=y, s=s: (stats.norm.cdf(t, 0, s) - (t > y)) ** 2, -30, 30, points=[y])[0]
        for y, s in ((1, 1), (5, 2))
    ]
    close(list(found.values()), [13**0.5, (0.5 + 3.125 + np.log(2) + np.log(2 * np.pi)) / 2, np.mean(crps), 0.5])


def test_shapes_that_would_broadcast_are_refused():
    with pytest.raises(InputError, match="shape"):
        metrics.rmse(np.zeros(3), np.zeros((3, 1)))


def test_a_level_given_in_place_of_std_gets_a_warning():
    predicted = Predictive(Normal(np.zeros(2), 1.0), pd.RangeIndex(2))
    assert metrics.scores([0.0, 1.0], predicted)["coverage"] == 1
    assert metrics.coverage([0.0, 1.0], predicted, level=0.5) == 0.5
    with pytest.warns(GPGraphWarning, match="level="):
        metrics.coverage([0.0, 1.0], predicted, 0.5)


@pytest.mark.parametrize(("correct", "confidence"), [([1, 0], [95, 60]), ([2, 0], [0.9, 0.6]), ([1, 0], np.eye(2))])
def test_percentages_labels_and_whole_tables_are_refused(correct, confidence):
    with pytest.raises(InputError, match="confidence"):
        metrics.calibration_error(correct, confidence)


def test_calibration_error():
    close(metrics.calibration_error([1, 0, 1, 1], [0.55, 0.55, 0.95, 1.0]), 0.5 * 0.05 + 0.5 * 0.025)
