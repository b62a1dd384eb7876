"""Any format gives the clean CSV's job, and any bytes give an answer or a refusal."""

import csv
import gzip
import warnings
from itertools import islice
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from gpgraph import InputError, read_graph
from gpgraph.io.formats.delimited import regular_cells, tokenize
from gpgraph.io.readings import read_nodes
from gpgraph.io.text import FileOptions
from tests.io.reading import read_readings, stream

TABLES = {
    "csv": lambda frame, name: frame.to_csv(name),
    "de.csv": lambda frame, name: frame.to_csv(name, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
    "tsv": lambda frame, name: frame.to_csv(name, index=False, sep="\t", encoding="utf-16", lineterminator="\r\n"),
    "txt": lambda frame, name: frame.to_csv(name, index=False, sep=" ", na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "csv.gz": lambda frame, name: frame.to_csv(name, index=False, sep="|", quoting=csv.QUOTE_ALL),
    "xlsx": lambda frame, name: frame.to_excel(name, index=False, startrow=2, startcol=1, engine="openpyxl"),
    "index.xlsx": lambda frame, name: frame.set_index(list(frame)[:2]).to_excel(name, engine="xlsxwriter"),
    "parquet": lambda frame, name: frame.set_index(list(frame)[0]).to_parquet(name),
}


def by_igraph(graph, name):
    written = pytest.importorskip("igraph").Graph.TupleList(graph.edges(data="weight"), weights=True)
    written.write(name)


def by_libpysal(graph, name):
    libpysal = pytest.importorskip("libpysal")
    weights = {node: [1 / edge["weight"] for edge in graph[node].values()] for node in graph}
    file = libpysal.io.open(name, "w")
    file.write(libpysal.weights.W({node: list(graph[node]) for node in graph}, weights))
    file.close()


GRAPHS = {
    "graphml": nx.write_graphml,
    "gml": lambda graph, name: nx.write_gml(graph, name),
    "edgelist": lambda graph, name: nx.write_edgelist(graph, name, delimiter="\t"),
    "igraph.graphml": by_igraph,
    "igraph.gml": by_igraph,
    "matrix.csv": lambda graph, name: nx.to_pandas_adjacency(graph).to_csv(name),
    "matrix.xlsx": lambda graph, name: nx.to_pandas_adjacency(graph).to_excel(name),
}
NUMBERED = {
    "mtx": lambda graph, name: scipy.io.mmwrite(name, sp.coo_array(nx.to_numpy_array(graph, sorted(graph)))),
    "dense.txt": lambda graph, name: np.savetxt(name, nx.to_numpy_array(graph, sorted(graph))),
    "weighted.txt": nx.write_weighted_edgelist,
    "gwt": by_libpysal,
    "gal": by_libpysal,
}


def random_job(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(5, 10)
    kinds = [
        rng.permutation(size).tolist(),
        [f"{k:03}" for k in rng.permutation(size)],
        [
            f"{word}{k}"
            for k, word in enumerate(rng.choice(["Łódź ", "St. A, ", "a;b", 'x"', "東京", "n", "R&D "], size))
        ],
    ]
    ids = kinds[seed % 3]
    graph = nx.Graph((ids[k], ids[rng.integers(k)]) for k in range(1, size))
    graph.add_edge(ids[0], ids[-1])
    for edge in graph.edges:
        graph.edges[edge]["weight"] = float(f"{rng.lognormal(0, 2) * 10.0 ** (seed - 5):.5g}")
    remarks = rng.choice(["ok", "1,2", "checked\n# 2 replaced", 'a "b"'], size)
    readings = np.where(np.arange(size) == 2, np.nan, rng.normal(0, 100, size).round(3))
    readings[0] = 0.5  # shows which mark is the decimal one
    return graph, pd.DataFrame({"station": ids, "remark": remarks, "v": readings}).sample(frac=1, random_state=seed)


@pytest.mark.parametrize("seed", range(6))
def test_a_job_is_the_same_in_every_format(seed, load):
    graph, nodes = random_job(seed)
    edges = nx.to_pandas_edgelist(graph)
    edges.to_csv("clean-edges.csv", index=False)
    nodes.to_csv("clean-nodes.csv", index=False)
    clean = load("clean-edges.csv", "clean-nodes.csv")
    assert clean.y == dict(zip(nodes.dropna().station.map(str), nodes.dropna().v, strict=True))
    assert clean.links == {tuple(sorted(map(str, edge[:2]))): edge[2] for edge in graph.edges(data="weight")}
    jobs = {}
    for suffix, writer in TABLES.items():
        writer(edges, f"edges.{suffix}")
        writer(nodes, f"nodes.{suffix}")
        jobs[f"edges.{suffix}"] = f"nodes.{suffix}"
    for suffix, writer in (GRAPHS | NUMBERED if seed % 3 == 0 else GRAPHS).items():
        writer(graph, f"graph.{suffix}")
        jobs[f"graph.{suffix}"] = "clean-nodes.csv"
    for name, table in jobs.items():
        found = load(name, table)
        expected = dict.fromkeys(clean.links, 1) if name.endswith("gal") else clean.links
        assert found.y == clean.y and found.data.X.equals(clean.data.X), name
        assert found.links == pytest.approx(expected, rel=1e-5 if name.endswith("gwt") else 1e-12), name


def test_the_quick_tokenizer_agrees_with_the_general_one():
    rng = np.random.default_rng(0)
    pieces = ["a", "1", '"', '"q"', '""', ",", ",", " ", "\t", "\n", "#", "é"]
    regular = 0
    for _ in range(1500):
        content = "".join(rng.choice(pieces, rng.integers(2, 8)))
        delimiter = rng.choice([",", " ", "\t"])
        cells = regular_cells(content.encode(), delimiter, 2)
        if cells is not None:
            regular += 1
            quick = {
                k + 1: list(map(str.strip, row))
                for k, row in enumerate(cells.to_numpy().tolist())
                if "".join(row).strip()
            }
            rows = [row for row in tokenize(content, delimiter) if not (row.is_blank or row.is_comment(2))]
            general = {
                row.number: [cell.strip() for cell in (row.cells + [""])[: max(2, len(row.cells))]] for row in rows
            }
            assert quick == general, content
    assert regular > 100


SAMPLES = {
    "edges.csv": 'id,source,target,weight\n1,a,"b",1.5\n2,b,c,2\n# c\n3,c,d,1e3\n',
    "numbers.csv": "k;p;q\n1;5;4\n2;4;3\n3;3;2\n",
    "matrix.csv": ",a,b,c\na,0,1,0\nb,1,0,2\nc,0,2,0\n",
    "wide.csv": "time,a,b\n,m,m\n2024-10-27 02:00+01:00,1,2\n27.10.2024 03:00 CET,NA,3\n20241027T0400Z,5,9999\n",
    "long.csv": "date,hour,node,value\n2024-10-27,2,a,1\n2024-10-27,2,a,2\n45292,3,b,3\n",
    "months.csv": "year,month,a\n2023,12,1\n2024,1,2\n",
    "spans.csv": "t,a\n2024-01-13 22:00-06:00,1\n2023-W35,2\nAug-23,3\n",
    "g.gml": 'graph [ directed 1 node [ id 1 label "a" ] node [ id 2 label "b" ] edge [ source 1 target 2 weight 2 ] ]',
    "g.graphml": '<graphml><key id="w" attr.name="weight"><default>5</default></key><graph><node id="a"/>'
    '<edge source="a" target="b"><data key="w">2</data></edge></graph></graphml>',
    "g.mtx": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 2 2.5\n",
    "array.mtx": "%%MatrixMarket matrix array real general\n2 2\n0\n1\n1\n0\n",
    "g.gal": "0 3 map ID\n1 1\n2\n2 2\n1 3\n3 1\n2\n",
    "g.gwt": "0 3 pts ID\n1 2 10\n2 3 200\n",
    "inla.adj": "3\n1 1 2\n2 2 1 3\n3 1 2\n",
    "bugs.txt": "list(num=c(1,2,1), adj=c(2,1,3,2), weights=c(1,1,1,1))",
    "g.edgelist": "a b {'weight': 2.0}\nb c {}\n",
}
INSERTS = [*'",; \t\n\r\0#-:.[]<>{}09é²٣', "", "nan", "inf", "1e999", "1e-320", "9" * 25, "-1", "node", "time", "24:00"]


def mutated(content, rng):
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        insert = rng.bytes(2) if rng.random() < 0.1 else INSERTS[rng.integers(len(INSERTS))].encode()
        content = content[:at] + insert + content[at + rng.choice([0, 0, 1, 1, 3, 10, 1000]) :]
    return content


def read_every_way(name, rng):
    zone = rng.choice([None, "Europe/Berlin"])
    ways = [
        lambda: read_graph(name, distance=rng.choice([None, None, "weight"])),
        lambda: read_nodes(name, FileOptions(timezone=zone), None),
        lambda: read_readings(name, lenient=rng.random() < 0.5, timezone=zone),
        lambda: list(islice(stream(Path(name).read_bytes(), timezone=zone), 10)),  # binary files have many lines
    ]
    for read in ways if name.endswith((".csv", ".xlsx", ".parquet", ".gz")) else ways[:1]:
        try:
            read()
        except InputError as error:
            assert name in str(error) or "standard input" in str(error)


@pytest.mark.parametrize("name", [*SAMPLES, "e.xlsx", "e.parquet", "e.csv.gz"])
def test_any_bytes_give_an_answer_or_a_refusal(name, write, count=8, seed=0):
    rng = np.random.default_rng([seed, *name.encode()])
    frame = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]})
    if name not in SAMPLES:
        frame.to_excel(name) if name.endswith("xlsx") else frame.to_parquet(name)
    content = SAMPLES[name].encode() if name in SAMPLES else Path(name).read_bytes()
    content = gzip.compress(frame.to_csv().encode(), mtime=0) if name.endswith("gz") else content
    for _ in range(count):
        write(name, mutated(content, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            read_every_way(name, rng)


def test_a_refusal_has_status_2(write, cli):
    write("g.mtx", SAMPLES["g.mtx"].replace("2.5", "2.5x"))
    assert "Matrix Market" in cli("regress g.mtx", write("n.csv", "node,v / 0,1"), "--target", "v", status=2).err
