import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

from gpgraph.cli import loading, series
from gpgraph.cli.jobs import Panel, Regress
from gpgraph.io import values


class Summary(list):
    def say(self, heading, text):
        self.append(f"{heading}: {text}")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file in the working folder. In text, " / " ends a line."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        Path(name).write_bytes(content if isinstance(content, bytes) else content.replace(" / ", "\n").encode())
        return name

    return write


def _loaded(read):
    summary = Summary()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = read(summary)
    return SimpleNamespace(**found, notes=" ".join(str(each.message) for each in caught), summary=" ".join(summary))


def links(graph):
    pairs = graph.adjacency.todok().items()
    return {tuple(sorted((str(graph.nodes[i]), str(graph.nodes[j])))): weight for (i, j), weight in pairs}


@pytest.fixture
def load(write):
    """What regress would fit, without fitting it."""

    def load(edges, nodes, target="v", **flags):
        job = Regress(edges=str(edges), nodes=nodes, target=target).model_copy(update=flags)

        def read(summary):
            data = loading.match_rows(job, summary, loading.read_nodes_file(job))
            y = values.readings(data.table, [data.table.require(target, "--target")])[:, 0]
            if isinstance(data, loading.EdgeData):
                return {"data": data, "y": list(y)}
            known = {str(node): value for node, value in zip(data.X.node, y, strict=False) if value == value}
            return {"data": data, "y": known, "links": links(data.graph)}

        return _loaded(read)

    return load


@pytest.fixture
def history(write):
    """What panel would fit, without fitting it."""

    def history(edges, readings, **flags):
        job = Panel(edges=edges, readings=readings, **flags)

        def read(summary):
            found = series.read_history(job, summary)
            return {"Y": found.Y, "links": links(found.sites.domain)}

        return _loaded(read)

    return history
