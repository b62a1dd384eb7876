import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import gpgraph
from gpgraph import datasets
from gpgraph.cli.jobs import Regress
from tests.reference import close, python

REGRESS = "regress edges.csv nodes.csv --target speed"


@pytest.fixture(autouse=True)
def files(cli):
    tables = (*datasets.simulated_traffic(70, 0.6), *datasets.simulated_sensors(6, 24))
    for name, table in zip(("edges", "nodes", "links", "readings"), tables, strict=True):
        table.to_csv(f"{name}.csv", index=False)
    return tables


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def drawn(path):
    return imread(path)[..., :3].std() > 0.03


def test_regress_equals_the_estimator(cli, files):
    printed = cli(f"{REGRESS} -o out.csv --plot map.png --cv 3 --save model")
    out, known = pd.read_csv("out.csv"), files[1].dropna()
    mean, std = gpgraph.GraphGPRegressor(files[0]).fit(known.node, known.speed).predict(files[1].node, return_std=True)
    assert list(out) == ["node", "mean", "std", "lower", "upper", "observed"] and list(out.node) == list(files[1].node)
    close(out[["mean", "std", "lower"]].T, [mean, std, mean - 1.959964 * std], 1e-6)
    assert out.observed.equals(files[1].speed.notna()) and drawn("map.png")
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
    assert np.corrcoef(out["mean"][out.observed], files[1].speed.dropna())[0, 1] > 0.3 and (out["std"] > 0).all()
    close(table(cli("predict model nodes.csv"))["mean"], out["mean"])


def test_compare_ranks_models_and_reports_auc_for_two_classes(cli):
    printed = cli(
        "regress edges.csv nodes.csv --target traffic --positive heavy --compare --cv 2 --directed --model variogram "
        "-o out.csv --variogram v.png"
    )
    lines = printed.out.split("Held out:")[1].split("Wrote")[0].strip().split("\n")
    errors = [float(line.split()[-5]) for line in lines[1:]]
    assert "auc" in lines[0] and len(errors) > 9 and errors == sorted(errors) and drawn("v.png")


@pytest.mark.parametrize("edges", ["knn:5", "mst"])
def test_a_graph_from_coordinates(edges, cli):
    assert "1 component" in cli(f"regress {edges} nodes.csv --target speed").err


def test_counts_known_noise_and_inference(cli, files):
    files[1].assign(cases=files[1].speed.round(), people=1000, error=0.1).to_csv("nodes.csv", index=False)
    counts = table(
        cli("regress edges.csv nodes.csv --target cases --likelihood poisson --exposure people --save model")
    )
    assert (counts.lower % 1 == 0).all() and abs(counts["mean"].mean() - files[1].speed.mean()) < 3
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
    Path("nodes.csv").write_text("node,speed\nJ0,5\nJ1,7\nTotal,12\n")
    assert "'Total'" in cli(REGRESS, status=2).err


def test_classify(cli, files):
    pd.DataFrame({"node": files[1].node, "word": files[1].x.round()}).to_csv("words.csv", index=False)
    out = table(
        cli(
            "classify edges.csv nodes.csv --target traffic --features words.csv --plot c.png --cv 2 --reliability "
            "r.png --save model"
        )
    )
    assert list(out) == ["node", "label", "confidence", "observed", "p_heavy", "p_light", "p_moderate"]
    close(out.iloc[:, 4:].max(axis=1), out.confidence)
    assert (out.label == files[1].traffic)[out.observed].mean() > 0.7 and drawn("c.png") and drawn("r.png")
    close(table(cli("predict model")).confidence, out.confidence)
    assert not table(cli("suggest model")).node.isin(out.node[out.observed]).any()


def test_panel_wide_long_and_with_features(cli, files):
    wide = table(cli("panel links.csv readings.csv --plot p.png --cv 2 --save model"))
    assert list(wide) == ["time", "node", "mean", "std", "observed"] and len(wide) == 24 * 6 and drawn("p.png")
    assert (
        wide.observed.sum() == files[3].iloc[:, 1:].count().sum() and len(table(cli("predict model --steps 2"))) == 12
    )
    files[3].melt("time", var_name="node").dropna()[::-1].to_csv("long.csv", index=False)
    both = wide.merge(table(cli("panel links.csv long.csv")), on=["time", "node"])
    close(both.mean_x, both.mean_y, 1e-3)
    times = pd.date_range(files[3].time[0], periods=27, freq="h")
    pd.DataFrame({"time": times, "sun": np.sin((times.hour - 9) * np.pi / 12)}).to_csv("features.csv", index=False)
    out = table(cli("panel links.csv readings.csv --features features.csv --save model"))
    assert len(out) == 27 * 6 and not out.observed[-18:].any()
    close(table(cli("predict model --features features.csv"))["mean"], out["mean"])


@pytest.mark.parametrize(("kind", "split"), [("kriged", 5), ("kernel", 12), ("multi-kernel", 12)])
def test_track_resumes_identically_and_never_looks_ahead(kind, split, cli, files):
    command = f"track links.csv {{}} --filter {kind} --learn 8 "
    whole = cli(command.format("readings.csv") + "--plot t.png --cv 2").out
    files[3][:split].to_csv("first.csv", index=False)
    first = cli(command.format("first.csv") + "--save state").out
    second = cli(command.format("readings.csv") + "--resume state --save state")
    assert first + second.out.split("\n", 1)[1] == whole and "skipped" in second.err and drawn("t.png")
    assert len(table(cli("predict state --steps 3"))) == 18


@pytest.mark.parametrize("split", [0, 3, 12])
def test_track_recovers_from_a_mistyped_year(split, cli, files):
    command, readings = "track links.csv {} --learn 4 ", files[3]
    whole = table(cli(command.format("readings.csv")))
    typo = readings[split : split + 1].assign(time="2204-01-01 00:00:00")
    pd.concat([readings[:split], typo]).to_csv("first.csv", index=False)
    cli(command.format("first.csv") + "--save state")
    second = cli(command.format("readings.csv") + "--resume state")
    pd.testing.assert_frame_equal(table(second), whole[6 * split :].reset_index(drop=True))
    assert "forgotten" in second.err


def live(cli, monkeypatch, rows, status=0):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(rows.to_csv(index=False).encode())))
    )
    return cli("track links.csv - --learn 4", status=status)


def test_a_live_stream_outlasts_several_mistyped_rows_but_may_not_run_backwards(cli, files, monkeypatch):
    rows = files[3].astype({"time": str})
    typos = rows[8:11].assign(time=[f"2204-01-01 0{hour}:00:00" for hour in range(3)])
    clean, mended = (live(cli, monkeypatch, each) for each in (rows, pd.concat([rows[:8], typos, rows[8:]])))
    assert [line for line in mended.out.splitlines() if line[:4] != "2204"] == clean.out.splitlines()
    assert "typing error" in mended.err and "forgot 3 times" in mended.err
    assert "oldest row first" in live(cli, monkeypatch, rows[::-1], status=2).err


def test_a_stray_row_does_not_undo_a_real_outage(cli, files, monkeypatch):
    rows = files[3][:16].assign(time=[*range(8), *range(300, 305), 200, 305, 306])
    clean, strayed = (live(cli, monkeypatch, each) for each in (rows.drop(13), rows))
    assert strayed.out == clean.out and "skipped the time 200" in strayed.err


def test_track_resumes_on_named_times_and_with_nothing_new(cli, files):
    named, command = files[3].assign(time=[f"shift {chr(122 - k)}" for k in range(24)]), "track links.csv {} --learn 4 "
    named[:9].to_csv("first.csv", index=False)
    named.to_csv("all.csv", index=False)
    first, second = cli(command.format("first.csv") + "--save state"), cli(command.format("all.csv") + "--resume state")
    assert first.out + second.out.split("\n", 1)[1] == cli(command.format("all.csv")).out
    again = cli(command.format("first.csv") + "--resume state --save state -o out.csv")
    assert "nothing new" in again.err and not Path("out.csv").exists()


@pytest.mark.parametrize(("wild", "flags", "said"), [(9999.0, "--reject 30", "rejected 1 "), (1e300, "", "usable")])
def test_a_rejected_or_absurd_reading_is_as_good_as_missing(wild, flags, said, cli, files):
    printed = []
    for value in (np.nan, wild):
        files[3].loc[18, "S1"] = value
        files[3].to_csv("readings.csv", index=False)
        printed.append(cli(f"track links.csv readings.csv --learn 20 {flags}"))
    close(*(table(each)[["mean", "std"]] for each in printed))
    assert table(printed[0]).observed.equals(table(printed[1]).observed)
    assert said in printed[1].err


def test_node_names_the_column_of_a_station_list_beside_wide_readings(cli):
    Path("stations.csv").write_text("name,code,x,y\n" + "".join(f"Town {k},S{k},{k},{k % 2}\n" for k in range(6)))
    for command in ("panel", "track --learn 1"):
        written = table(cli(f"{command} knn:2 readings.csv --nodes stations.csv --node code"))
        assert set(written.node) == {f"S{k}" for k in range(6)}
    assert "--node" in cli("panel knn:2 readings.csv --nodes stations.csv --node cdoe", status=2).err
    Path("stations.csv").write_text("code\n" + "".join(f"S{k}\n" for k in range(6)))
    assert "no column 'cdoe'" in cli("panel links.csv readings.csv --nodes stations.csv --node cdoe", status=2).err


def test_track_writes_midnight_like_other_times_and_nothing_if_refused(cli):
    assert table(cli("track links.csv readings.csv --learn 1")).time.str.len().nunique() == 1
    assert not cli("track links.csv readings.csv --learn 1 --cv 500", status=2).out


def test_track_does_not_spend_its_learning_on_a_flat_start(cli, files):
    files[3].iloc[:10, 1:] = 0.0
    files[3].to_csv("readings.csv", index=False)
    assert "not learned" not in cli("track links.csv readings.csv --learn 4").err


def test_loggers_a_few_seconds_apart_share_their_steps(cli, files):
    long = files[3].melt("time", var_name="node").dropna()
    late = pd.to_datetime(long.time) + pd.to_timedelta(np.random.default_rng(0).integers(-2, 3, len(long)), "s")
    long.assign(time=late).to_csv("late.csv", index=False)
    jittered, clean = (cli(f"track links.csv {name}.csv --learn 4") for name in ("late", "readings"))
    assert jittered.out == clean.out and "merged" in jittered.err
    with pytest.warns(gpgraph.GPGraphWarning, match="bursts"):
        wide = long.assign(time=late).pivot(index="time", columns="node", values="value")
        gpgraph.KrigedKalmanFilter(gpgraph.read_graph("links.csv"), optimize=False).fit(wide)


def test_a_wild_reading_and_an_unobserved_node_are_in_the_summary(cli, files):
    files[3].loc[20, "S1"] = 500.0
    files[3].drop(columns="S2").to_csv("readings.csv", index=False)
    assert "at worst S1" in cli("track links.csv readings.csv --learn 16 -o out.csv").out
    assert "no readings in readings.csv: 'S2'" in cli("panel links.csv readings.csv -o out.csv").out


def test_track_waits_for_its_first_reading(cli, files):
    files[3].iloc[:20, 1:] = np.nan
    files[3].to_csv("readings.csv", index=False)
    assert table(cli("track links.csv readings.csv --learn 1"))["mean"].count() == 4 * 6


@pytest.mark.parametrize("command", ["panel", "track"])
def test_a_nodes_readings_are_not_taken_for_times(command, cli):
    Path("readings.csv").write_text("S0,S1\n1.5,2\n2.5,3\n")
    assert "--time" in cli(f"{command} links.csv readings.csv", status=2).err


@pytest.mark.parametrize("command", ["regress --target speed", "classify --target traffic"])
def test_a_category_with_one_reading_can_be_cross_validated(command, cli, files):
    lone = files[1].index == files[1].speed.first_valid_index()
    files[1].assign(kind=np.where(lone, "bridge", "road")).to_csv("nodes.csv", index=False)
    assert "Held out" in cli(f"{command} edges.csv nodes.csv --covariates kind --cv 2").err


def test_a_bare_list_of_nodes_and_the_kinds_of_output(cli):
    cli(f"{REGRESS} --save model -o out.tsv")
    assert Path("out.tsv").read_text().startswith("node\tmean")
    Path("wanted.txt").write_text("J3\nJ1\n")
    assert list(table(cli("predict model wanted.txt -o -")).node) == ["J3", "J1"]
    assert ".xlsx" in cli("predict model -o out.xls", status=2).err


def test_a_live_stream_is_flushed_and_survives_bad_rows():
    command = [sys.executable, "-m", "gpgraph", "track", "links.csv", "-", "--learn", "2"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:

        def answer(rows, count=6):
            process.stdin.write(rows)
            process.stdin.flush()
            return [process.stdout.readline().strip().split(",") for _ in range(count)]

        assert answer("time,S0,S1,zebra\n1,10,11,5\n", 7)[0] == ["time", "node", "mean", "std", "observed"]
        second = answer("2,1,2,3,4,5\nnoon,1,2,3\n2,10.5,warm,5\n")
        third = answer("3,,,\n")
        errors = process.communicate()[1]
    assert [row[4] for row in second].count("True") == 1 and {row[0] for row in third} == {"3"}
    assert float(third[0][3]) > float(second[0][3])
    assert process.returncode == 0 and all(word in errors for word in ("zebra", "line 3", "noon", "warm"))


def test_many_targets_in_processes_and_on_a_dask_cluster(cli, files):
    from distributed import LocalCluster

    files[1].assign(pace=60 / files[1].speed).to_csv("nodes.csv", index=False)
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
        ("panel links.csv readings.csv --value S0", ["--value"]),
        ("regress nodes.csv edges.csv --target speed", ["edges.csv", "speed"]),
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
    def fail(frame, path):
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
    files[1].assign(cases=files[1].speed.round(), people=1000).to_csv("nodes.csv", index=False)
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
