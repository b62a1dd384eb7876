"""The current format. `python -m tests.persistence.test_format_2` adds fixtures that are missing, and rewrites none."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import gpgraph
from gpgraph.persistence.records import Record
from gpgraph.persistence.schema import RECIPES, RECORD_OF, RECORDS
from gpgraph.transforms import Power
from tests.estimators import test_saving
from tests.estimators.test_saving import GRAPH, HISTORY, LABELS, X, Y
from tests.reference import ROOT, close

FOLDER = ROOT / "tests" / "fixtures" / "format-2"
NOT_SAVED = {"network": {"attributes"}}  # the source's other columns, which no prediction uses
COUNTS = [0, 3, 2, 9, 7, 12, 4]
ROADS = pd.DataFrame({"edge": list("pqrs"), "source": list("abca"), "target": list("bcab"), "length": [1.0, 2, 3, 2]})
PLACES = pd.DataFrame({"edge": list("ppqrrs"), "fraction": [0.1, 0.8, 0.5, 0.2, 1.0, 0.4]})
LONG = pd.DataFrame(np.tile(HISTORY, (6, 1)), pd.date_range("2024", periods=72, freq="h"), HISTORY.columns)
LONG += 3 + np.cos(np.arange(576.0) ** 2).reshape(72, 8) / 9


def regressor(**options):
    return gpgraph.GraphGPRegressor(GRAPH, **options)


KINDS = {name: make for name, make in test_saving.KINDS.items() if name not in ("large", "cycle")} | {
    "transformed": lambda: regressor(transform="log").fit(LABELS[:7], COUNTS),
    "additive": lambda: regressor(kernel="auto", transform="auto", features=X.set_index("node")).fit(LABELS[:8], Y[:8]),
    "additive-classifier": lambda: gpgraph.GraphGPClassifier(GRAPH, "auto").fit(LABELS[::2], list("aabbc")),
    "bym2": lambda: regressor(kernel="bym2", likelihood="poisson", inference="integrated").fit(LABELS[:7], COUNTS),
    "censored": lambda: regressor(likelihood="censored").fit(LABELS[:7], ["<1", *COUNTS[1:]]),
    "network": lambda: gpgraph.GraphGPRegressor(gpgraph.MetricGraph(ROADS)).fit(PLACES, Y[:6]),
    "history": lambda: gpgraph.SpaceTimeRegressor(GRAPH).fit(LONG),
}


def answers(name, model):
    if name == "history":
        return np.array(model.predict(2, return_std=True))
    if name in ("additive", "network"):
        return np.array(model.predict(PLACES if name == "network" else None, return_std=True))
    return test_saving.answers(model)


def schema():
    records = {f"{name}: {key}" for name, record in RECORDS.items() for key in record.attributes}
    return records | {f"{name}: {key}" for name, recipe in RECIPES.items() for key in ["", *recipe.arguments.split()]}


@pytest.mark.parametrize("name", KINDS)
def test_files_and_pickles_open(name):
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    close(answers(name, gpgraph.load(FOLDER / f"{name}.gpgraph")), expected, 1e-5)
    close(answers(name, pickle.loads((FOLDER / f"{name}.pickle").read_bytes())), expected, 1e-5)


def test_no_name_or_key_is_ever_dropped():
    assert not set((FOLDER / "schema.txt").read_text().splitlines()) - schema()


def test_a_record_saves_every_field():
    for name, record in RECORDS.items():
        if dataclasses.is_dataclass(record.kind):
            fields = {field.name for field in dataclasses.fields(record.kind) if field.init} - NOT_SAVED.get(
                name, set()
            )
            assert set(record.attributes.values()) == fields, name
        elif issubclass(record.kind, tuple):
            assert set(record.attributes.values()) == set(record.kind._fields), name


def test_the_format_does_not_depend_on_the_names_of_classes_or_attributes(monkeypatch):
    renamed = dataclasses.make_dataclass("Renamed", ["exponent", "offset", "typical", "least"])
    record = Record("box-cox", renamed, power="exponent", shift="offset", unit="typical", lowest="least")
    monkeypatch.setitem(RECORDS, RECORD_OF[Power].saved_as, record)
    assert gpgraph.load(FOLDER / "transformed.gpgraph")._fitted.transform.exponent == 0


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for kind, make in KINDS.items():
        if not (FOLDER / f"{kind}.json").exists():
            fitted = make()
            fitted.save(FOLDER / f"{kind}.gpgraph")
            (FOLDER / f"{kind}.pickle").write_bytes(pickle.dumps(fitted))
            (FOLDER / f"{kind}.json").write_text(json.dumps(answers(kind, fitted).round(9).tolist()) + "\n")
    recorded = (FOLDER / "schema.txt").read_text().splitlines() if (FOLDER / "schema.txt").exists() else []
    (FOLDER / "schema.txt").write_text("\n".join(sorted({*recorded, *schema()})) + "\n")
