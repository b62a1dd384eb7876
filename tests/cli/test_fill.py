"""`gpgraph fill`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import gpgraph
from tests.estimators.time.test_space_time import field, with_gaps

FILL = "fill edges.csv readings.csv"


@pytest.fixture(autouse=True)
def readings(cli):
    """Sensors a to d on a path that goes on to e. One reading is a placeholder."""
    pd.DataFrame({"source": list("abcd"), "target": list("bcde")}).to_csv("edges.csv", index=False)
    Y = with_gaps((20 + field(120, 4)).round(2)).set_axis(list("abcd"), axis=1).rename_axis("stamp")
    Y.iloc[50, 1] = 5000.0
    Y[list("cadb")].to_csv("readings.csv")
    return Y


def test_the_long_table_equals_the_estimator(cli, readings):
    printed = cli(f"{FILL} --forecast 3 -o out.csv --save model --plot bands.png --show b,e")
    out = pd.read_csv("out.csv", parse_dates=["time"])
    assert list(out) == ["time", "node", "mean", "median", "std", "lower", "upper", "observed"]
    model = gpgraph.load("model")
    mean = pd.concat([model.predict(), model.predict(3)])
    np.testing.assert_allclose(out.pivot(index="time", columns="node", values="mean")[mean.columns], mean)
    assert out.observed.sum() == readings.count().sum() - 1
    assert ((out["std"] == 0) == out.observed).all()
    assert ((out.lower <= out["median"]) & (out["median"] <= out.upper) & (out.upper < 30)).all()
    assert "1 wild reading at 'b'; the first is 5000" in printed.out
    assert imread("bands.png")[..., :3].std() > 0.03


def test_the_wide_table_is_the_users_own(cli, readings):
    readings[list("cadb")].iloc[::-1].to_csv("readings.csv")
    cli(f"{FILL} --wide --linear --forecast 2 -o out.csv")
    out = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert [out.index.name, *out] == ["stamp", *"cadb"]
    assert out.index.is_monotonic_decreasing
    assert len(out) == 122
    assert out.notna().all().all()
    np.testing.assert_array_equal(out.loc[readings.index, readings.columns].where(readings.notna()), readings)


def test_a_dask_cluster_gives_the_same_table(cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("gpgraph.models.histories.blocks.BLOCK_ROWS", 50)
    alone = cli(f"{FILL} --linear")
    options = {"n_workers": 2, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    options |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}  # any free port
    with distributed.LocalCluster(**options) as cluster:
        shared = cli(f"{FILL} --linear --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks >= 3
    assert "3 overlapping blocks" in shared.err
    assert shared.out == alone.out


def test_held_out_scores_and_the_page(cli):
    printed = cli(f"{FILL} --linear --cv 2 --seasons daily,12 --transform none -o out.csv --report page.html")
    lines = [line.split() for line in printed.out.splitlines()]
    ours = next(float(line[1]) for line in lines if line[0] == "gp")
    straight = next(float(line[3]) for line in lines if line[:2] == ["baseline:", "linear"])
    assert 0 < ours < straight
    assert "shape of the table" in Path("page.html").read_text()


def test_features_must_reach_the_forecast(cli, readings):
    times = pd.date_range(readings.index[0], periods=123, freq="h", name="time")
    wind = pd.Series(np.random.default_rng(0).normal(size=123), times, name="wind")
    wind.to_csv("wind.csv")
    readings.add(10 * wind.iloc[:120], axis=0).to_csv("readings.csv")
    cli(f"{FILL} --linear --features wind.csv --forecast 3 --wide -o out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").a.iloc[-3:], 20 + 10 * wind.iloc[-3:], atol=3)
    assert "does not reach 4 steps" in cli(f"{FILL} --features wind.csv --forecast 4", status=2).err


def test_a_wide_table_cannot_be_a_map(cli):
    pytest.importorskip("geopandas")
    pd.DataFrame({"node": list("abcde"), "x": range(5), "y": 0}).to_csv("stations.csv", index=False)
    assert "leave out --wide" in cli(f"{FILL} --nodes stations.csv --wide -o out.gpkg", status=2).err


@pytest.mark.parametrize(
    ("flags", "message"),
    [("--kernel matern", "--kernel"), ("--wide --exceeds 3", "no room"), ("--seasons hourly", "not known")],
)
def test_refusals(cli, flags, message):
    assert message in cli(f"{FILL} {flags} -o out.csv", status=2).err
    assert not Path("out.csv").exists()
