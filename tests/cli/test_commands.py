from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpgraph
from gpgraph.cli.jobs import Regress
from tests.cli.common import drawn, table, write_simulated
from tests.reference import close, python

REGRESS = "regress edges.csv nodes.csv --target speed"


@pytest.fixture(autouse=True)
def files(cli):
    return write_simulated()


def test_regress_equals_the_estimator(cli, files):
    printed = cli(f"{REGRESS} -o out.csv --plot map.png --cv 3 --save model")
    out, known = pd.read_csv("out.csv"), files.nodes.dropna()
    mean, std = (
        gpgraph.GraphGPRegressor(files.edges).fit(known.node, known.speed).predict(files.nodes.node, return_std=True)
    )
    assert list(out) == ["node", "mean", "std", "lower", "upper", "observed"] and list(out.node) == list(
        files.nodes.node
    )
    close(out[["mean", "std", "lower"]].T, [mean, std, mean - 1.959964 * std], 1e-6)
    assert out.observed.equals(files.nodes.speed.notna()) and drawn("map.png")
    assert (
        all(word in printed.out for word in ("70 nodes", "dense", "lengthscale", "baseline", "Time"))
        and not printed.err
    )
    piped = cli(REGRESS)
    assert table(piped).equals(out) and "dense" in piped.err
    close(table(cli("predict model"))["mean"], out["mean"])
    assert list(table(cli("suggest model -n 3")).node) == list(gpgraph.load("model").suggest(3))


@pytest.mark.parametrize("model", Regress.model_fields["model"].annotation.__args__)
def test_every_model(model, cli, files):
    covariates = " --covariates x,y" if model in ("gp", "bym2", "manifold", "semi-parametric") else ""
    out = table(cli(f"{REGRESS} --model {model} --save model{covariates}"))
    assert np.corrcoef(out["mean"][out.observed], files.nodes.speed.dropna())[0, 1] > 0.3 and (out["std"] > 0).all()
    close(table(cli("predict model nodes.csv"))["mean"], out["mean"])


def test_compare_ranks_models_and_reports_auc_for_two_classes(cli):
    printed = cli(
        "regress edges.csv nodes.csv --target traffic --positive heavy --compare --cv 2 --directed --model variogram "
        "-o out.csv --variogram v.png"
    )
    lines = printed.out.split("Held out:")[1].split("Wrote")[0].strip().split("\n")
    errors = [float(line.split()[-5]) for line in lines[1:]]
    assert "auc" in lines[0] and len(errors) > 9 and errors == sorted(errors) and drawn("v.png")


def test_compare_advises_the_flags_that_give_the_better_model(cli, monkeypatch):
    monkeypatch.setattr("gpgraph.cli.models._rivals_on_nodes", lambda *_: {"gp, diffusion": {"kernel": "diffusion"}})
    monkeypatch.setattr("gpgraph.cli.comparison._best", lambda *_: "gp, diffusion")
    assert "ask for it with --kernel diffusion." in " ".join(cli(f"{REGRESS} --compare --cv 2").err.split())


@pytest.mark.parametrize("edges", ["knn:5", "mst"])
def test_a_graph_from_coordinates(edges, cli):
    assert "1 component" in cli(f"regress {edges} nodes.csv --target speed").err


def test_counts_known_noise_and_inference(cli, files):
    files.nodes.assign(cases=files.nodes.speed.round(), people=1000, error=0.1).to_csv("nodes.csv", index=False)
    counts = table(
        cli("regress edges.csv nodes.csv --target cases --likelihood poisson --exposure people --save model")
    )
    assert (counts.lower % 1 == 0).all() and abs(counts["mean"].mean() - files.nodes.speed.mean()) < 3
    close(table(cli("predict model nodes.csv"))["mean"], counts["mean"])
    assert "SVI" in cli(f"{REGRESS} --noise-std error --inference svi").err


def test_ids_match_across_files_and_strays_are_reported(cli):
    Path("edges.csv").write_text("1,2\n2,3\n3,4\n")
    Path("nodes.csv").write_text("ID;Speed\n1.0;5\n2.0;\n3.0;7\n=cmd[red]\x1b;6\n")
    printed = cli(REGRESS + " --plot map.png")
    assert list(table(printed).node) == ["1", "2", "3", r"'=cmd[red]\x1b", "4"]
    assert "1 node of nodes.csv" in printed.err and "1 node of edges.csv" in printed.err and "[red]" in printed.err
    assert "\x1b" not in printed.err


def test_a_row_of_totals_is_no_reading(cli):
    Path("nodes.csv").write_text("node,x,y,speed\nJ0,1,2,5\nJ1,3,4,7\nTotal,4,6,12\n")
    assert "'Total'" in cli(REGRESS, status=2).err
    assert "'Total'" in cli("regress knn:1 nodes.csv --target speed", status=2).err


def test_ids_that_all_lost_their_leading_zeros_are_named_as_such(cli):
    Path("edges.csv").write_text("source,target\n001,002\n002,003\n")
    Path("nodes.csv").write_text("node,speed\n1,5\n2,7\n3,6\n")
    assert "leading zeros" in cli(REGRESS, status=2).err


def test_classify(cli, files):
    pd.DataFrame({"node": files.nodes.node, "word": files.nodes.x.round()}).to_csv("words.csv", index=False)
    out = table(
        cli(
            "classify edges.csv nodes.csv --target traffic --features words.csv --plot c.png --cv 2 --reliability "
            "r.png --save model"
        )
    )
    assert list(out) == ["node", "label", "confidence", "observed", "p_heavy", "p_light", "p_moderate"]
    close(out.iloc[:, 4:].max(axis=1), out.confidence)
    assert (out.label == files.nodes.traffic)[out.observed].mean() > 0.7 and drawn("c.png") and drawn("r.png")
    close(table(cli("predict model")).confidence, out.confidence)
    assert not table(cli("suggest model")).node.isin(out.node[out.observed]).any()


def test_panel_wide_long_and_with_features(cli, files):
    wide = table(cli("panel links.csv readings.csv --plot p.png --cv 2 --save model"))
    assert list(wide) == ["time", "node", "mean", "std", "observed"] and len(wide) == 24 * 6 and drawn("p.png")
    assert (
        wide.observed.sum() == files.readings.iloc[:, 1:].count().sum()
        and len(table(cli("predict model --steps 2"))) == 12
    )
    files.readings.melt("time", var_name="node").dropna()[::-1].to_csv("long.csv", index=False)
    both = wide.merge(table(cli("panel links.csv long.csv")), on=["time", "node"])
    close(both.mean_x, both.mean_y, 1e-3)
    times = pd.date_range(files.readings.time[0], periods=27, freq="h")
    pd.DataFrame({"time": times, "sun": np.sin((times.hour - 9) * np.pi / 12)}).to_csv("features.csv", index=False)
    out = table(cli("panel links.csv readings.csv --features features.csv --save model"))
    assert len(out) == 27 * 6 and not out.observed[-18:].any()
    close(table(cli("predict model --features features.csv"))["mean"], out["mean"])
    Path("features.csv").write_text("time,sun\n45362,1\n45363,2\n")
    assert "write both as dates" in cli("panel links.csv readings.csv --features features.csv", status=2).err


def test_node_names_the_column_of_a_station_list_beside_wide_readings(cli):
    Path("stations.csv").write_text("name,code,x,y\n" + "".join(f"Town {k},S{k},{k},{k % 2}\n" for k in range(6)))
    for command in ("panel", "track --learn 1"):
        written = table(cli(f"{command} knn:2 readings.csv --nodes stations.csv --node code"))
        assert set(written.node) == {f"S{k}" for k in range(6)}
    assert "--node" in cli("panel knn:2 readings.csv --nodes stations.csv --node cdoe", status=2).err
    Path("stations.csv").write_text("code\n" + "".join(f"S{k}\n" for k in range(6)))
    assert "no column 'cdoe'" in cli("panel links.csv readings.csv --nodes stations.csv --node cdoe", status=2).err


def test_a_wild_reading_and_an_unobserved_node_are_in_the_summary(cli, files):
    files.readings.loc[20, "S1"] = 500.0
    files.readings.drop(columns="S2").to_csv("readings.csv", index=False)
    assert "at worst S1" in cli("track links.csv readings.csv --learn 8 -o out.csv").out
    assert "no readings in readings.csv: 'S2'" in cli("panel links.csv readings.csv --noise iid -o out.csv").out


@pytest.mark.parametrize("command", ["panel", "track"])
def test_a_nodes_readings_are_not_taken_for_times(command, cli):
    Path("readings.csv").write_text("S0,S1\n1.5,2\n2.5,3\n")
    assert "--time" in cli(f"{command} links.csv readings.csv", status=2).err


@pytest.mark.parametrize("command", ["regress --target speed", "classify --target traffic"])
def test_a_category_with_one_reading_can_be_cross_validated(command, cli, files):
    lone = files.nodes.index == files.nodes.speed.first_valid_index()
    files.nodes.assign(kind=np.where(lone, "bridge", "road")).to_csv("nodes.csv", index=False)
    assert "Held out" in cli(f"{command} edges.csv nodes.csv --covariates kind --cv 2").err


def test_a_bare_list_of_nodes_and_the_kinds_of_output(cli):
    cli(f"{REGRESS} --save model -o out.tsv")
    assert Path("out.tsv").read_text().startswith("node\tmean")
    Path("wanted.txt").write_text("J3\nJ1\n")
    assert list(table(cli("predict model wanted.txt -o -")).node) == ["J3", "J1"]
    assert ".xlsx" in cli("predict model -o out.xls", status=2).err


def test_many_targets_in_processes_and_on_a_dask_cluster(cli, files):
    from distributed import LocalCluster

    files.nodes.assign(pace=60 / files.nodes.speed).to_csv("nodes.csv", index=False)
    command = "regress edges.csv nodes.csv --target speed,pace --cv 2"
    alone = cli(command)
    assert list(table(alone).target.unique()) == ["speed", "pace"]
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        clustered = cli(command, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 6
    for other in (clustered, cli(command, "--jobs", 2)):
        close(table(other)["mean"], table(alone)["mean"])
        assert other.err.split("Time")[0] == alone.err.split("Time")[0]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("regress edges.csv nowhere.csv --target speed", ["nowhere.csv"]),
        ("regress edges.csv nodes.csv --target sped", ["nodes.csv", "sped", "speed"]),
        ("regress edges.csv nodes.csv --target traffic", ["traffic", "classify"]),
        ("regress links.csv nodes.csv --target speed", ["share no node"]),
        ("regress knn:many nodes.csv --target speed", ["knn:8"]),
        ("regress edges.csv nodes.csv", ["--target"]),
        (f"{REGRESS} --covariates traffic", ["nodes.csv", "line", "traffic"]),
        (f"{REGRESS} --covariates speed", ["target"]),
        (f"{REGRESS} --cv 1", ["--cv"]),
        (f"{REGRESS} --cv 500", ["--cv"]),
        (f"{REGRESS} --kernel cubic", ["cubic", "matern"]),
        (f"{REGRESS} --model ridge --likelihood poisson", ["--likelihood"]),
        (f"{REGRESS} --likelihood poisson", ["nodes.csv", "line"]),
        (f"{REGRESS} --plot map.doc", ["map.doc", "png"]),
        (f"{REGRESS} --save nodes.csv", ["nodes.csv"]),
        (f"{REGRESS} --plot no/folder/map.png", ["folder"]),
        ("classify edges.csv nodes.csv --target x", ["regress"]),
        ("panel edges.csv readings.csv", ["share no node"]),
        ("track edges.csv readings.csv", ["share no node"]),
        ("panel links.csv -", ["track"]),
        ("panel knn:2 readings.csv", ["--nodes"]),
        ("fill readings.csv ./readings.csv", ["twice"]),
        ("panel links.csv readings.csv --value S0", ["--value"]),
        ("regress nodes.csv edges.csv --target speed", ["edges.csv", "speed", "edge file first"]),
        ("regress nodes.csv nodes.csv --target speed", ["twice"]),
        ("regress knn:0 nodes.csv --target speed", ["knn:8"]),
        ("predict nodes.csv", ["nodes.csv", "not a saved"]),
        ("suggest nowhere", ["nowhere"]),
        ("run nodes.csv", ["command"]),
    ],
)
def test_a_mistake_is_one_sentence_and_spoils_nothing(line, words, cli):
    Path("out.csv").write_text("earlier")
    before = sorted(Path().iterdir())
    printed = cli(line, "-o", "out.csv", status=2)
    assert printed.err.count("\n") == 1 and all(word in printed.err for word in words) and not printed.out
    assert Path("out.csv").read_text() == "earlier" and sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(28, "No space left on device"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_leaves_all_earlier_outputs(failure, status, cli, monkeypatch):
    def fail(frame, path, geometry):
        path.write_text("half")
        raise failure

    for name in ("out.csv", "model"):
        Path(name).write_text("earlier")
    before = sorted(Path().iterdir())
    monkeypatch.setattr("gpgraph.cli.report.write_table", fail)
    cli(f"{REGRESS} -o out.csv --save model", status=status)
    assert Path("out.csv").read_text() == Path("model").read_text() == "earlier" and sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("extra", "word"),
    [
        ("kernal: matern", "kernal"),
        ("cv: many", "cv"),
        ("target: y", "twice"),
        ("cv: [", "line"),
        ("save: job.yaml", "itself"),
    ],
)
def test_a_config_is_validated(extra, word, cli):
    Path("job.yaml").write_text(f"command: regress\nedges: edges.csv\nnodes: nodes.csv\ntarget: speed\n{extra}\n")
    assert word in cli("run job.yaml", status=2).err


def test_fixes_name_no_flag_that_the_command_lacks(cli, files):
    Path("job.yaml").write_bytes("# süß und grün\ncommand: demo".encode() + b"\xff")
    assert "save it as UTF-8" in cli("run job.yaml", status=2).err
    files.nodes.assign(cases=files.nodes.speed.round(), people=1000).to_csv("nodes.csv", index=False)
    cli("regress edges.csv nodes.csv --target cases --likelihood poisson --exposure people --covariates x --save model")
    Path("wanted.txt").write_text("J3\nJ1\n")
    assert "('x', 'people'): add them" in cli("predict model wanted.txt", status=2).err


def test_the_demo_keeps_an_edited_template(cli):
    Path("gpgraph-demo").mkdir()
    Path("gpgraph-demo/nodes.csv").write_text("mine")
    assert "another folder" in cli("demo", status=2).err and Path("gpgraph-demo/nodes.csv").read_text() == "mine"


def test_help_does_not_import_torch():
    code = "import sys; from gpgraph.cli.app import invoke; invoke(['--help']); invoke(['regress', '--help'])"
    assert "--target" in python(code + "; assert not {'torch', 'pandas'} & set(sys.modules)")
