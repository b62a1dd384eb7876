"""Models that release c21afbb saved or pickled give the answers that it recorded, and its streams resume."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpgraph
from tests.reference import close

FOLDER = Path(__file__).parents[2] / "fixtures" / "format-1-time"
RECORDED = json.loads((FOLDER / "answers.json").read_text())
FILES = sorted(path.name for path in FOLDER.iterdir() if path.stem in RECORDED and path.suffix != ".csv")
answers = runpy.run_path(str(FOLDER / "write.py"))["answers"]


def opened(name):
    return pickle.loads((FOLDER / name).read_bytes()) if name.endswith(".pickle") else gpgraph.load(FOLDER / name)


def check(name, model):
    for question, found in answers(name, model).items():
        expected = np.array(RECORDED[name][question])
        if question == "forecast":  # the release's volatility never faded, so only its means were right
            close(found[0], expected[0], 1e-6)
        else:
            close(found, expected, 1e-6)


@pytest.mark.parametrize("file", FILES)
def test_a_released_model_gives_its_answers(file):
    check(Path(file).stem, opened(file))


@pytest.mark.parametrize("name", ["features", "lagged", "svi", "multi-kernel-filter-mid-stream"])
def test_a_released_model_survives_being_stored_again(name, tmp_path):
    opened(f"{name}.pickle").save(tmp_path / "model")
    check(name, pickle.loads(pickle.dumps(gpgraph.load(tmp_path / "model"))))


def same_table(expected, tolerance):
    found = pd.read_csv("out.csv", parse_dates=["time"])
    expected = pd.read_csv(FOLDER / expected, parse_dates=["time"])
    assert found[["time", "node"]].equals(expected[["time", "node"]])
    close(found["mean"], expected["mean"], tolerance)
    return found["std"], expected["std"]


def test_predict_reads_what_the_panel_command_saved(cli):
    cli("predict", FOLDER / "command-features.gpgraph", "--features", FOLDER / "features.csv", "-o", "out.csv")
    close(*same_table("command-features.csv", 1e-6), 1e-6)


@pytest.mark.parametrize("name", ["track-learning", "track-resumed", "track-leap"])
def test_a_stream_that_the_release_saved_resumes(name, cli):
    """The first is still learning, so it fits again; the last must undo a mistyped year."""
    state = FOLDER / f"{name}.gpgraph"
    cli("track", FOLDER / "edges.csv", FOLDER / "whole.csv", "--learn", 16, "--resume", state, "-o", "out.csv")
    if name == "track-learning":
        same_table(f"{name}.csv", 0.02)
    else:
        close(*same_table(f"{name}.csv", 1e-6), 1e-6)
