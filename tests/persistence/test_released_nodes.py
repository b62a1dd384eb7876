"""What the first release saved and pickled for nodes still opens, and gives the answers that it gave."""

import io
import json
import pickle
import runpy

import pandas as pd
import pytest
from sklearn.base import clone

import gpgraph
from tests.reference import ROOT, close

FOLDER = ROOT / "tests" / "fixtures" / "format-1-nodes"
WRITER = runpy.run_path(FOLDER / "write.py")
EXPECTED = json.loads((FOLDER / "answers.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_files_and_pickles_open(name, tmp_path):
    unpickled = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    opened = [unpickled, pickle.loads(pickle.dumps(unpickled))]
    if name != "own-kernel":
        opened.append(gpgraph.load(FOLDER / f"{name}.gpgraph"))
        opened[-1].save(tmp_path / "again")
        opened.append(gpgraph.load(tmp_path / "again"))
    for model in opened:
        close(WRITER["answers"](name, model), EXPECTED[name], 2e-6)
        assert clone(model).get_params().keys() == type(model)(None).get_params().keys()


def test_an_unfitted_pickle_can_be_fitted():
    model = pickle.loads((FOLDER / "unfitted.pickle").read_bytes())
    assert model.kernel == "diffusion" and model.transform is None
    assert model.fit([0, 3], [1.0, 2.0]).predict().shape == (4,)


@pytest.mark.parametrize("name", WRITER["COMMANDS"])
@pytest.mark.parametrize("with_nodes", [False, True])
def test_a_commands_model_predicts_what_it_wrote(name, with_nodes, cli):
    expected = pd.read_csv(FOLDER / f"{name}.csv")
    printed = cli("predict", FOLDER / f"{name}.gpgraph", *[FOLDER / "nodes.csv"] * with_nodes)
    table = pd.read_csv(io.StringIO(printed.out))[expected.columns]
    if with_nodes and name == "regress":  # a new table of nodes brings no standard errors
        table, expected = table[["node", "mean"]], expected[["node", "mean"]]
    pd.testing.assert_frame_equal(table, expected, atol=1e-5)
    assert len(cli("suggest -n 2", FOLDER / f"{name}.gpgraph").out.splitlines()) == 3
