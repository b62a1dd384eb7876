"""Columns are chosen by their names, by the other file's ids and by the graph that they make."""

import numpy as np
import pandas as pd
import pytest

from gpgraph import Graph, InputError, read_graph

PATH = {("1", "2"): 1, ("2", "3"): 1, ("3", "4"): 1, ("4", "5"): 1}
FIVE = "node,v / 1,10 / 2,20 / 3, / 4,40 / 5,50"
NUMBERED = " / 1,5,4 / 2,4,3 / 3,3,2 / 4,2,1"


@pytest.mark.parametrize(
    "edges",
    [
        "name,start_node_name,end_node_name" + NUMBERED,
        "name,from_bus,to_bus" + NUMBERED,
        "ARC,FNODE_,TNODE_" + NUMBERED,
        "Leitung,Anfang,Ende" + NUMBERED,
        NUMBERED,
        "OID,Field1,SOURCE_ID,NID,WEIGHT / 1,0,5,4,1 / 2,0,4,3,1 / 3,0,3,2,1 / 4,0,2,1,1",
        "zone,p,q / 1,5,4 / 1,4,3 / 1,3,2 / 1,2,1",
        "p,q,lanes / 5,4,1 / 4,3,1 / 3,2,1 / 2,1,1",
        "from,to,from_code,to_code / e,d,5,4 / d,c,4,3 / c,b,3,2 / b,a,2,1",
    ],
)
def test_the_ends_of_the_edges(edges, write, load):
    found = load(write("e.csv", edges), write("n.csv", FIVE))
    assert found.links == PATH and "e.csv: edges from" in found.summary and "nodes from 'node'" in found.summary


@pytest.mark.filterwarnings("ignore:.*no weight column")
@pytest.mark.parametrize("seed", range(12))
def test_unnamed_ends_of_a_random_network_are_found_or_refused(seed, write, load):
    rng = np.random.default_rng(seed)
    size = 30
    names = rng.permutation(size) + 1
    pairs = [(names[k], names[rng.integers(max(k - 4, 0), k)]) for k in range(1, size)]
    pairs += [tuple(rng.choice(names, 2, replace=False)) for _ in range(seed % 3 * 4)]
    table = pd.DataFrame(rng.permuted(rng.permutation(pairs), axis=1), columns=["p", "q"])
    table.insert(0 if seed % 2 else 2, "own", np.arange(len(table)) + 1)
    table.assign(lanes=rng.integers(1, 4, len(table))).to_csv("e.csv", index=False)
    pd.DataFrame({"node": names, "v": 1.0}).to_csv("n.csv", index=False)
    assert set(load("e.csv", "n.csv").links) == {tuple(sorted(map(str, pair))) for pair in pairs}
    try:
        assert read_graph("e.csv").num_edges == len({frozenset(pair) for pair in pairs})
    except InputError as error:
        assert "--ends p,q" in str(error)


def test_two_equally_good_graphs_are_refused(write, load):
    with pytest.raises(InputError, match="--ends"):
        load(write("e.csv", "k,p,q / 1,2,3 / 2,3,4 / 3,4,5 / 4,5,1 / 5,1,2"), write("n.csv", FIVE))


@pytest.mark.parametrize(
    "nodes",
    [
        "id,code,v / 1,c,3 / 2,a,1 / 3,b,2",
        "year,place,v / 2024,c,3 / 2024,a,1 / 2024,b,2",
        "v,name,key / 3,Cork,c / 1,Ayr,a / 2,Bath,b",
    ],
)
def test_the_column_of_ids_is_the_one_that_the_graph_has(nodes, write, load):
    assert load(write("e.csv", "a,b / b,c"), write("n.csv", nodes)).y == {"a": 1, "b": 2, "c": 3}


def test_a_row_counter_is_no_match_for_the_ids_beside_it(write, load):
    edges = write("e.csv", "1,2 / 2,3")
    assert load(edges, write("n.csv", ",district,v / 0,3,30 / 1,1,10 / 2,2,20")).y == {"1": 10, "2": 20, "3": 30}
    with pytest.raises(InputError, match="--node"):
        load(edges, write("n.csv", "OBJECTID,district,v / 1,3,30 / 2,1,10 / 3,2,20"))
    assert load(edges, "n.csv", node="district").y["3"] == 30


@pytest.mark.parametrize("header", ["id,time,place,value", "row,time,place,pm"])
def test_the_nodes_of_long_readings(header, write, history):
    readings = write("r.csv", f"{header} / 1,1,a,5 / 2,1,b,6 / 3,2,a,7 / 4,2,b,8")
    found = history(write("e.csv", "source,target / a,b"), readings, value=header.split(",")[-1])
    assert found.Y.to_dict("list") == {"a": [5, 7], "b": [6, 8]} and "nodes from 'place'" in found.summary


@pytest.mark.parametrize(
    "nodes", ["source,target,v / 1,2,20000 / 4,3,300", "id,from_bus,to_bus,v / 1,1,2,20000 / 2,3,4,300"]
)
def test_readings_on_edges_never_go_to_a_node(nodes, write, load, cli):
    found = load(write("e.csv", "source,target / 1,2 / 2,3 / 3,4"), write("n.csv", nodes))
    assert list(found.data.X.edge) == [0, 2] and found.y == [20000, 300]
    assert "readings on edges" in cli("classify e.csv n.csv --target v", status=2).err


def test_ids_that_are_likelier_to_be_something_else_are_refused(write, load):
    edges = write("e.csv", "name,start_node_name,end_node_name / 10,10,11 / 11,11,12 / 12,12,13 / 110,10,12")
    with pytest.raises(InputError, match="nodes or its edges"):
        load(edges, write("n.csv", "name,v / 10,1 / 11,2 / 12,3 / 110,4"))
    with pytest.raises(InputError, match="add a column called node"):
        load(write("e.csv", "0,1 / 1,2 / 2,3"), write("n.csv", "lanes,v / 2,1 / 1,2 / 2,3 / 3,4"))


def test_nodes_that_are_roads_stay_nodes(write, load):
    nodes = write("n.csv", "link,v / 0,5 / 1,6 / 2,7")
    for header in (",source,target", "edge,source,target"):
        assert load(write("e.csv", f"{header} / 0,0,1 / 1,1,2 / 2,2,0"), nodes).y == {"0": 5, "1": 6, "2": 7}
    with pytest.raises(InputError, match="--node link"):
        load("e.csv", write("n.csv", "link,v / 0,5 / 1,6"))


def test_other_readings_on_edges_are_refused(write, load, history):
    edges = write("e.csv", "source,target / 1,2 / 2,3 / 3,4")
    with pytest.raises(InputError, match="on edges"):
        load(edges, write("n.csv", "p,q,v / 1,2,20000 / 3,4,300"))
    with pytest.raises(InputError, match="on edges"):
        history(edges, write("r.csv", "time,source,target,value / 1,1,2,5 / 1,2,3,6 / 2,1,2,7 / 2,2,3,8"))


def test_a_table_in_python_has_its_ends_found_too():
    index = pd.MultiIndex.from_tuples([(7, 8, 0), (8, 9, 0)], names=["u", "v", "key"])
    streets = pd.DataFrame({"osmid": [[1, 2], 3], "oneway": [True, False], "length": [2.0, 4.0]}, index)
    assert list(Graph(streets, weight=None).nodes) == [7, 8, 9]
    assert list(Graph(streets, distance="length").degrees) == [0.5, 0.75, 0.25]
    pipes = pd.DataFrame({"name": [1, 2, 3, 4], "start_node_name": [5, 4, 3, 2], "end_node_name": [4, 3, 2, 1]})
    for table in (pipes, pipes.set_axis(["k", "p", "q"], axis=1)):
        assert sorted(Graph(table, weight=None).degrees) == [1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("header", "flags", "nearest"),
    [
        ("LONG_WGS,LAT_WGS", {"coordinates": "LONG_WGS,LAT_WGS"}, "east"),
        ("LONG_WGS,LAT_WGS", {"coordinates": "LAT_WGS,LONG_WGS"}, "east"),
        ("decimalLongitude,decimalLatitude", {}, "east"),
        ("x,y", {}, "north"),
    ],
)
def test_degrees_give_great_circles_or_a_note(header, flags, nearest, write, load):
    rows = "a,20,70,1 / east,22,70,2 / north,20,71,3 / east2,22.1,70,4 / north2,20,71.1,5"
    found = load("knn:1", write("n.csv", f"node,{header},v / {rows}"), **flags)
    assert [pair[1] for pair in found.links if "a" in pair] == [nearest]
    assert ("range of degrees" in found.notes) == (nearest == "north")
