"""A DataFrame in the wrong layout is refused with the pandas call that rearranges it."""

import numpy as np
import pandas as pd
import pytest

from gpgraph import Graph, InputError
from gpgraph.data.covariates import independent_columns
from gpgraph.data.locations import locate
from gpgraph.data.tables import readings

GRAPH = Graph(pd.DataFrame({"source": ["a"], "target": ["b"]}))
WIDE = pd.DataFrame({"time": [1, 2, 3], "a": 0.5, "b": 1.5})


@pytest.mark.parametrize(
    ("Y", "advice"),
    [
        (WIDE, "Y.set_index('time')"),
        (WIDE.set_index("time").T, "pass Y.T"),
        (WIDE.set_index("time").T.reset_index(names="site"), "Y.set_index('site').T"),
        (WIDE.melt("time", var_name="site"), "columns='site'"),
        (None, "order of the arguments"),
    ],
)
def test_readings_over_time(Y, advice):
    with pytest.raises(InputError) as caught:
        readings(GRAPH, Y)
    assert advice in str(caught.value)


def test_covariates_indexed_by_label():
    X = pd.DataFrame({"poverty": [0.1, 0.2]}, ["b", "a"])
    with pytest.raises(InputError, match="rename_axis"):
        locate(GRAPH, X)
    assert list(locate(GRAPH, X.rename_axis("node"))[0].labels) == ["b", "a"]


def test_a_column_of_ids_among_the_covariates_is_named():
    with pytest.raises(InputError, match="'sensor' count as 2"):
        independent_columns(np.ones((3, 4)), ["constant", "height", "sensor=b", "sensor=c"])
