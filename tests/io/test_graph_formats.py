"""Graph formats, by their specifications and as real tools write them."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from gpgraph import GPGraphWarning, InputError, read_graph
from gpgraph.cli.config import read_config
from tests.io.conftest import links

WEIGHTS = np.array([[0, 2.0, 0, 0], [2.0, 0, 1e-5, 0], [0, 1e-5, 0, 3.0], [0, 0, 3.0, 0]])
GRAPHML = '<?xml version="1.0"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">{}</graphml>'
MARKET = "%%MatrixMarket matrix "


@pytest.mark.parametrize("suffix", ["gml", "graphml"])
def test_igraph_keeps_the_ids_in_name(suffix, write, load):
    graph = pytest.importorskip("igraph").Graph([(0, 1), (1, 2), (1, 2)])
    graph.vs["name"] = ["2", "0", "1"]
    graph.es["weight"] = [1e-05, 2, 3]
    graph.write(f"g.{suffix}")
    expected = {("0", "2"): 1e-05, ("0", "1"): 5}
    assert (
        links(read_graph(f"g.{suffix}"))
        == load(f"g.{suffix}", write("n.csv", "node,v / 0,1 / 1,2 / 2,3")).links
        == expected
    )


def test_gml_with_repeated_labels_and_with_values(write, load):
    nodes = 'node [ id 1 label "A &amp; B" ] node [ id 2 label "{}" graphics [ x 1 y 2 ] ] # ] a comment\n'
    edges = "edge [ source 1 target 2 value 1.5E+1 ] edge [ source 2 target 1 value 2 ]"
    assert links(read_graph(write("g.gml", f"graph [ {nodes.format('C')} {edges} ]"))) == {("A & B", "C"): 17}
    assert load("g.gml", write("n.csv", "node,v / 1,5 / 2,6")).links == {("1", "2"): 17}
    with pytest.warns(GPGraphWarning, match="repeated"):
        assert list(read_graph(write("g.gml", f"graph [ {nodes.format('A &amp; B')} {edges} ]")).nodes) == [1, 2]


@pytest.mark.parametrize("scope", ['for="edge"', 'for="all"', ""])
def test_graphml_defaults_and_mixed_directions(scope, write):
    content = f"""<key id="w" {scope} attr.name="weight"><default>5</default></key><graph edgedefault="directed">
        <edge source="a" target="b"/><node id="a"/><node id="b"/><node id="c"/>
        <edge source="b" target="c" directed="false"><data key="w">2</data></edge></graph>"""
    graph = read_graph(write("g.xml", GRAPHML.format(content)))
    assert graph.weights.toarray().tolist() == [[0, 5, 0], [0, 0, 2], [0, 2, 0]]


def test_yed_labels_and_groups(write):
    node = (
        '<node id="{}"><data key="d"><y:ShapeNode xmlns:y="y"><y:NodeLabel>{}</y:NodeLabel></y:ShapeNode></data></node>'
    )
    content = f"""<key id="d" for="node" yfiles.type="nodegraphics"/><graph id="G" edgedefault="directed">
        {node.format("n0", "Oslo")}<node id="n1"><graph id="n1:">{node.format("n1::n0", "Bergen")}</graph></node>
        <edge id="e0" source="n0" target="n1::n0"/></graph>"""
    assert links(read_graph(write("g.graphml", GRAPHML.format(content)))) == {("Bergen", "Oslo"): 1}


@pytest.mark.parametrize("suffix", ["graphml", "gml", "edgelist", "csv"])
def test_parallel_edges_mean_the_same_in_every_format(suffix, write):
    graph = nx.MultiDiGraph(
        [(1, 2, {"length": "100", "weight": 2}), (1, 2, {"length": "120", "weight": np.float64(3)})]
    )
    if suffix == "gml":
        graph.edges[1, 2, 1]["weight"] = 3
    name = f"g.{suffix}"
    nx.to_pandas_edgelist(graph).to_csv(name) if suffix == "csv" else getattr(nx, f"write_{suffix}")(graph, name)
    found = [read_graph(name, **how).adjacency[0, 1] for how in ({"distance": "length"}, {}, {"weight": None})]
    assert found == [0.01, 5, 1]


def test_gwt_holds_distances(write):
    with pytest.warns(GPGraphWarning, match="1/distance"):
        assert links(read_graph(write("g.gwt", "0 3 pts ID / 1 2 10 / 2 3 200"))) == {
            ("1", "2"): 0.1,
            ("2", "3"): 0.005,
        }
    assert read_graph("g.gwt", "entry").adjacency.max() == 200 and read_graph("g.gwt", None).adjacency.max() == 1


@pytest.mark.parametrize(
    "content",
    [
        "4 / 1 1 2 / 2 2 1 3 / 3 1 2 / 4 0",
        "4 / 1 / 1 / 2 / 2 2 1 3 3 1 2 4 0",
        "list(num = c(1, 2, 1, 0), / adj = c( / 2, / 1, 3, / 2), / sumNumNeigh = 4)",
        "list(adj = c(2L, 1L, 3L, 2L), weights = c(1, 1, 1, 1), num = c(1:2, 1L, 0L))",
    ],
)
def test_inla_and_winbugs(content, write):
    graph = read_graph(write("map.txt", content))
    assert list(graph.nodes) == [1, 2, 3, 4] and links(graph) == {("1", "2"): 1, ("2", "3"): 1}


@pytest.mark.parametrize(
    ("last", "weight"), [("3 2 2.5 ", 2.5), ("3 2 1.5D+02\n", 150), ("% end\n\n 3\t2  1d-1\r\n", 0.1)]
)
def test_matrix_market_numbers(last, weight, write):
    graph = read_graph(write("g.mtx", f"{MARKET}coordinate real symmetric\n% c\n\n3 3 2\n2 1 1\n{last}"))
    assert links(graph) == {("0", "1"): 1, ("1", "2"): weight}


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_matrix_market_forms(form, symmetry, write, load):
    matrix = np.triu(WEIGHTS) if symmetry == "general" else WEIGHTS
    scipy.io.mmwrite("g.mtx", form(matrix), symmetry=symmetry)
    assert (read_graph("g.mtx", directed=True).weights.toarray() == matrix).all()
    assert load("g.mtx", write("n.csv", "node,v / 1,5 / 2,6 / 3,7 / 4,8")).links["3", "4"] == 3


@pytest.mark.parametrize("size", [3, 4])
@pytest.mark.parametrize("labels", [None, list("dcba"), [4, 3, 2, 1]])
@pytest.mark.parametrize(("header", "index"), [(True, True), (True, False), (False, False)])
def test_a_square_matrix(header, index, labels, size, write):
    matrix = (WEIGHTS > 0).astype(int)[:size, :size]
    labels = labels[:size] if labels and header else list(range(size))
    pd.DataFrame(matrix, labels, labels).to_csv("g.csv", header=header, index=index)
    graph = read_graph("g.csv")
    assert list(graph.nodes) == labels and (graph.adjacency.toarray() == matrix).all()


def test_a_few_edges_are_no_matrix(write):
    assert links(read_graph(write("g.csv", "0,1,1 / 1,2,1 / 2,0,4"))) == {("0", "1"): 1, ("1", "2"): 1, ("0", "2"): 4}


@pytest.mark.parametrize("writer", [nx.write_edgelist, nx.write_adjlist])
def test_the_lists_of_networkx(writer, write):
    name = f"g.{writer.__name__[6:]}"
    writer(nx.star_graph(3), name)
    assert set(links(read_graph(name))) == {("0", "1"), ("0", "2"), ("0", "3")}


def test_zero_weights_and_zero_or_blank_lengths(write):
    edges = write("g.csv", "source,target,km / a,b,2 / b,c,0 / c,d,4 / d,e,{}".format("6"))
    with pytest.warns(GPGraphWarning, match="1 edge of weight 0.*1 new component"):
        assert read_graph(edges, "km").components.max() == 1
    with pytest.warns(GPGraphWarning) as notes:
        found = links(read_graph(write("g.csv", "source,target,km / a,b,2 / b,c,0 / c,d,6 / d,e,"), distance="km"))
    assert found["b", "c"] == 250 and found["d", "e"] == 0.25
    assert "1 edge with a blank length" in str(notes[0].message) and "1 edge of length 0" in str(notes[1].message)


def test_a_null_weight_in_a_config_is_none(write, tmp_path):
    write("job.yaml", "command: regress / weight: null / cv: null")
    assert read_config(tmp_path / "job.yaml")[1] == {"weight": "none"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.net", '*Vertices 2 / 1 "a" / 2 "b" / *Edges / 1 2', "Pajek"),
        ("g.gexf", '<?xml version="1.0"?><gexf/>', "XML"),
        ("g.mtx", MARKET + "coordinate real general / 2 2 2 / 1 2 1", "declares 2 entries"),
        ("g.mtx", MARKET + "coordinate real general / 2 2 1 / 0 1 1", "outside"),
        ("g.mtx", MARKET + "coordinate real general / 2 3 1 / 1 3 1", "square"),
        ("g.gml", "graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "does not list"),
        ("g.gal", "2 / 1 1 / 2", "GAL"),
        ("g.graphml", '<!DOCTYPE graphml [<!ENTITY a "b">]><graphml/>', "entities"),
    ],
)
def test_refusals(name, content, message, write):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_graph(write(name, content))
