"""Transforms, exceedances, scores, summaries and pages: the commands as views of a predictive distribution."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpgraph
from gpgraph import datasets
from gpgraph.cli.scores import per_reading
from gpgraph.inference.selection import node_folds
from gpgraph.predictive import Predictive
from gpgraph.predictive.counts import Counts
from tests.cli.common import table
from tests.cli.pages import layers, text
from tests.reference import close, python

SECTIONS = ["Held-out scores", "baseline", "Calibration", "Suspect readings", "Where to measure next", "The model"]


@pytest.fixture(autouse=True)
def files(cli):
    edges, nodes = datasets.simulated_traffic(70, 0.6)
    links, readings = datasets.simulated_sensors(6, 24)
    nodes["dust"] = np.exp(nodes.speed / 8 - 6)
    readings.iloc[:, 1:] = np.exp(readings.iloc[:, 1:] / 2 - 5)
    tables = {"edges": edges, "nodes": nodes[::-1], "links": links, "readings": readings}
    for name, frame in tables.items():
        frame.to_csv(f"{name}.csv", index=False)
    return tables


def test_negative_bounds_bring_advice_and_the_transform_ends_them(cli):
    command = "regress edges.csv nodes.csv --target dust"
    plain = cli(command)
    assert table(plain).lower.min() < 0 and "--transform auto" in plain.err and "(learned)" in plain.err
    advised = cli(f"{command} --transform auto --exceeds 2 --level 0.8 --save model")
    out = table(advised)
    expected = gpgraph.load("model").predict_distribution(out.node)
    close(out[["mean", "lower", "exceeds"]].T, [expected.mean, expected.quantile(0.1), 1 - expected.cdf(2)])
    assert out.lower.min() > 0 and "Advice" not in advised.err
    pd.testing.assert_frame_equal(table(cli("predict model")), out)


@pytest.mark.parametrize("command", ["panel", "track --learn 2"])
def test_histories_take_a_transform_and_make_a_page(command, cli, files):
    plain = cli(f"{command} links.csv readings.csv")
    assert "--transform auto" in plain.err and "outputscale" not in plain.err
    out = table(cli(f"{command} links.csv readings.csv --transform log --exceeds 1 --report page.html"))
    assert list(out) == ["time", "node", "mean", "std", "observed", "lower", "upper", "exceeds"] and out.lower.min() > 0
    assert (out.exceeds[out.lower > 1] > 0.975).all() and (out.exceeds[out.upper < 1] < 0.025).all()
    shown = layers("page.html")
    close(shown["estimate"] / out["mean"], np.ones(len(out)), 1e-3)
    assert list(~np.isnan(shown["reading"])) == list(out.observed)
    assert all(section in text("page.html") for section in SECTIONS)


def test_a_long_history_is_pointed_to_fill(cli, monkeypatch):
    assert "gpgraph fill" not in cli("track links.csv readings.csv --learn 1").err
    monkeypatch.setattr("gpgraph.cli.history._LONG_HISTORY", 24)
    assert "gpgraph fill" in cli("track links.csv readings.csv --learn 1").err


def test_counts_are_scored_by_their_own_distribution(cli, files):
    known = files["nodes"].dropna().assign(cases=lambda nodes: nodes.dust.round())
    known.to_csv("nodes.csv", index=False)
    printed = cli("regress edges.csv nodes.csv --target cases --likelihood poisson --cv 2").err
    crps = []
    for hidden in node_folds(pd.Index(known.node), 2, 0):
        model = gpgraph.GraphGPRegressor(files["edges"], likelihood="poisson").fit(
            known.node[~hidden], known.cases[~hidden]
        )
        expected = model.predict_distribution(known.node[hidden])
        y = known.cases[hidden].to_numpy()
        crps += list(sum((expected.cdf(count).to_numpy() - (y <= count)) ** 2 for count in range(300)))
    reported = next(line for line in printed.splitlines() if line.strip().startswith("gp ")).split()[3]
    assert float(reported) == pytest.approx(np.mean(crps), rel=0.01)


def test_ranks_of_well_predicted_counts_are_uniform():
    y = np.random.default_rng(0).poisson(0.7, 2000).astype(float)
    expected = Predictive(Counts(np.full(2000, np.log(0.7)), 1e-8), pd.RangeIndex(2000))
    assert stats.kstest(per_reading(expected, y)["rank"], "uniform").pvalue > 1e-4


def test_the_page_of_a_regression_names_the_wild_reading(cli, files):
    nodes = files["nodes"].copy()
    wild = nodes.speed.first_valid_index()
    nodes.loc[wild, "speed"] += 90
    nodes.to_csv("nodes.csv", index=False)
    out = table(cli("regress edges.csv nodes.csv --target speed --covariates x --exceeds 50 --report page.html"))
    page = text("page.html")
    assert all(section in page for section in [*SECTIONS, "Terms", "Slopes"])
    assert nodes.node[wild] in page.split("Suspect readings")[1].split("Where to")[0].split()
    shown = layers("page.html")
    close(shown["speed"], out["mean"], 0.01)
    close(shown["chance above 50"], out.exceeds, 1e-3)


def test_the_page_of_a_classification(cli):
    out = table(cli("classify edges.csv nodes.csv --target traffic --cv 2 --report page.html"))
    assert all(section in text("page.html") for section in SECTIONS)
    close(layers("page.html")["chance of heavy"], out.p_heavy, 1e-3)


def test_auto_equals_the_additive_model_and_takes_blank_covariates(cli, files):
    nodes = files["nodes"].copy()
    nodes.loc[3, "x"] = np.nan
    nodes.to_csv("nodes.csv", index=False)
    printed = cli("regress edges.csv nodes.csv --target dust --auto --covariates x --effects e.png --save model")
    known = nodes.dropna(subset="dust")
    model = gpgraph.GraphGPRegressor(files["edges"], "auto", transform="auto", features=nodes.set_index("node")[["x"]])
    close(table(printed)["mean"], model.fit(known.node, known.dust).predict(nodes.node), 0.02)
    assert "Terms:" in printed.err and "graph field" in printed.err and "e.png" in printed.err
    assert "are not used" in cli("predict model nodes.csv").err


def test_a_forced_zero_mean_is_in_the_summary(cli):
    assert "zero" in cli("regress edges.csv nodes.csv --target traffic --positive heavy --model tikhonov").err


def test_the_classifier_has_an_auto_too(cli, files):
    out = table(cli("classify edges.csv nodes.csv --target traffic --auto --covariates x,y --save model"))
    assert list(gpgraph.load("model").features) == ["x", "y"]
    assert (out.set_index("node").label[files["nodes"].node].to_numpy() == files["nodes"].traffic)[
        files["nodes"].traffic.notna()
    ].mean() > 0.7
    close(table(cli("predict model")).confidence, out.confidence)


def test_a_filled_history_is_predicted_again_and_has_a_page(cli):
    out = table(cli("fill links.csv readings.csv --linear --save model --report page.html"))
    close(table(cli("predict model"))["median"], out["median"])
    assert len(table(cli("predict model --steps 2"))) == 12
    assert all(section in text("page.html") for section in SECTIONS)


def test_a_fold_that_cannot_be_fitted_costs_the_page_only_its_scores(cli, files):
    nodes = files["nodes"].iloc[:8]
    nodes.assign(cases=[3] + [0] * 7).to_csv("nodes.csv", index=False)
    command = "regress edges.csv nodes.csv --target cases --likelihood poisson --report page.html"
    assert "no held-out scores" in cli(command).err and "Where to measure next" in text("page.html")
    assert "In a fold" in cli(f"{command} --cv 2", status=2).err


def test_a_bad_model_or_a_bad_file_beside_it_is_refused_without_torch(cli):
    cli("regress edges.csv nodes.csv --target speed --save model")
    Path("cut").write_bytes(Path("model").read_bytes()[:-10])
    Path("ragged.csv").write_text("node,x\nJ1,1\nJ2,2,3,4\nJ3,3\n")
    lines = [
        "predict nodes.csv",
        "predict cut",
        "predict model ragged.csv",
        "predict model --features ragged.csv",
        "suggest nowhere",
        "suggest model nowhere.csv",
        "track links.csv readings.csv --resume cut",
        "fill edges.csv readings.csv",
        "regress edges.csv nodes.csv --target speed --cv 500",
    ]
    code = f"import os, sys; os.chdir({os.getcwd()!r}); from gpgraph.cli.app import invoke; "
    code += f"print({{invoke(line.split()) for line in {lines}}}, 'torch' in sys.modules)"
    assert python(code).strip() == "{2} False"
