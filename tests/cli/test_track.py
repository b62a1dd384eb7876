"""`gpgraph track`, on files and on live streams."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpgraph
from tests.cli.common import drawn, table, write_simulated
from tests.reference import close


@pytest.fixture(autouse=True)
def files(cli):
    return write_simulated()


@pytest.mark.parametrize(("kind", "split"), [("kriged", 3), ("kernel", 12), ("multi-kernel", 12)])
def test_track_resumes_identically_and_never_looks_ahead(kind, split, cli, files):
    command = f"track links.csv {{}} --filter {kind} --learn 4 "
    whole = cli(command.format("readings.csv") + "--plot t.png --cv 2").out
    files.readings[:split].to_csv("first.csv", index=False)
    first = cli(command.format("first.csv") + "--save state").out
    second = cli(command.format("readings.csv") + "--resume state --save state")
    assert first + second.out.split("\n", 1)[1] == whole and "skipped" in second.err and drawn("t.png")
    assert len(table(cli("predict state --steps 3"))) == 18


@pytest.mark.parametrize("split", [0, 3, 12])
def test_track_recovers_from_a_mistyped_year(split, cli, files):
    command, readings = "track links.csv {} --learn 4 ", files.readings
    whole = table(cli(command.format("readings.csv")))
    typo = readings[split : split + 1].assign(time="2204-01-01 00:00:00")
    pd.concat([readings[:split], typo]).to_csv("first.csv", index=False)
    cli(command.format("first.csv") + "--save state")
    second = cli(command.format("readings.csv") + "--resume state")
    pd.testing.assert_frame_equal(table(second), whole[6 * split :].reset_index(drop=True))
    assert "forgotten" in second.err


def test_a_forgotten_time_is_written_when_it_really_comes(cli, files):
    command = "track links.csv {} --learn 2 "
    files.readings[5:6].to_csv("first.csv", index=False)
    cli(command.format("first.csv") + "--save state")
    assert "forgotten" in cli(command.format("readings.csv") + "--resume state -o resumed.csv").err
    cli(command.format("readings.csv") + "-o whole.csv")
    assert Path("resumed.csv").read_text() == Path("whole.csv").read_text()


def live(cli, monkeypatch, rows, status=0):
    monkeypatch.setattr(
        sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(rows.to_csv(index=False).encode())))
    )
    return cli("track links.csv - --learn 2", status=status)


def test_a_live_stream_outlasts_several_mistyped_rows_but_may_not_run_backwards(cli, files, monkeypatch):
    rows = files.readings.astype({"time": str})
    typos = rows[8:11].assign(time=[f"2204-01-01 0{hour}:00:00" for hour in range(3)])
    clean, mended = (live(cli, monkeypatch, each) for each in (rows, pd.concat([rows[:8], typos, rows[8:]])))
    assert [line for line in mended.out.splitlines() if line[:4] != "2204"] == clean.out.splitlines()
    assert "typing error" in mended.err and "forgot 3 times" in mended.err
    assert "oldest row first" in live(cli, monkeypatch, rows[::-1], status=2).err


def test_a_stray_row_does_not_undo_a_real_outage(cli, files, monkeypatch):
    rows = files.readings[:16].assign(time=[*range(8), *range(300, 305), 200, 305, 306])
    clean, strayed = (live(cli, monkeypatch, each) for each in (rows.drop(13), rows))
    assert strayed.out == clean.out and "skipped the time 200" in strayed.err


def test_track_resumes_on_named_times_and_with_nothing_new(cli, files):
    named, command = (
        files.readings.assign(time=[f"shift {chr(122 - k)}" for k in range(24)]),
        "track links.csv {} --learn 2 ",
    )
    named[:9].to_csv("first.csv", index=False)
    named.to_csv("all.csv", index=False)
    first, second = cli(command.format("first.csv") + "--save state"), cli(command.format("all.csv") + "--resume state")
    assert first.out + second.out.split("\n", 1)[1] == cli(command.format("all.csv")).out
    again = cli(command.format("first.csv") + "--resume state --save state -o out.csv")
    assert "nothing new" in again.err and not Path("out.csv").exists()


def test_a_rejected_or_absurd_reading_is_as_good_as_missing(cli, files):
    readings = files.readings
    readings[:17].to_csv("first.csv", index=False)
    cli("track links.csv first.csv --learn 20 --save state")

    def resumed(value, flags=""):
        readings.loc[18, "S1"] = value
        readings.to_csv("readings.csv", index=False)
        return cli(f"track links.csv readings.csv --learn 20 --resume state {flags}")

    missing = table(resumed(np.nan))
    for wild, flags, said in [(9999.0, "--reject 30", "rejected 1 "), (1e300, "", "usable")]:
        printed = resumed(wild, flags)
        close(table(printed)[["mean", "std"]], missing[["mean", "std"]])
        assert table(printed).observed.equals(missing.observed)
        assert said in printed.err


def test_track_writes_midnight_like_other_times_and_nothing_if_refused(cli):
    assert table(cli("track links.csv readings.csv --learn 1")).time.str.len().nunique() == 1
    assert not cli("track links.csv readings.csv --learn 1 --cv 500", status=2).out


def test_track_does_not_spend_its_learning_on_a_flat_start(cli, files):
    files.readings.iloc[:10, 1:] = 0.0
    files.readings.to_csv("readings.csv", index=False)
    assert "not learned" not in cli("track links.csv readings.csv --learn 4").err


def test_loggers_a_few_seconds_apart_share_their_steps(cli, files):
    long = files.readings.melt("time", var_name="node").dropna()
    late = pd.to_datetime(long.time) + pd.to_timedelta(np.random.default_rng(0).integers(-2, 3, len(long)), "s")
    long.assign(time=late).to_csv("late.csv", index=False)
    jittered, clean = (cli(f"track links.csv {name}.csv --learn 1") for name in ("late", "readings"))
    assert jittered.out == clean.out and "merged" in jittered.err
    with pytest.warns(gpgraph.GPGraphWarning, match="bursts"):
        wide = long.assign(time=late).pivot(index="time", columns="node", values="value")
        gpgraph.KrigedKalmanFilter(gpgraph.read_graph("links.csv"), optimize=False).fit(wide)


def test_track_waits_for_its_first_reading(cli, files):
    files.readings.iloc[:20, 1:] = np.nan
    files.readings.to_csv("readings.csv", index=False)
    assert table(cli("track links.csv readings.csv --learn 1"))["mean"].count() == 4 * 6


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
