import numpy as np
import pytest
from scipy import integrate, stats

from gpgraph import InputError, metrics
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


def test_calibration_error():
    close(metrics.calibration_error([1, 0, 1, 1], [0.55, 0.55, 0.95, 1.0]), 0.5 * 0.05 + 0.5 * 0.025)
