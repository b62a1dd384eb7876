import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gpgraph.errors import GPGraphWarning, InputError
from gpgraph.graphs.metric import MetricGraph

gpd = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")
Line = shapely.LineString

ROADS = pd.DataFrame(
    {"edge": list("pqrs"), "source": list("aabc"), "target": list("bbcc"), "km": [1.0, 2.0, 3.0, 4.0], "lanes": 2}
)


def streets():
    """As OSMnx builds it: two-way 1-2 with a bend, two-way 2-3, one-way 1 to 3 and back another way, a two-way loop."""
    graph = nx.MultiDiGraph(crs="epsg:4326")
    at = {1: (10.0, 60.0), 2: (10.002, 60.0), 3: (10.002, 60.001)}
    for node, (x, y) in at.items():
        graph.add_node(node, x=x, y=y)

    def add(u, v, length, bends=(), oneway=False):
        for a, b, via in [(u, v, bends), (v, u, bends[::-1])][: 2 - oneway]:
            shape = {"geometry": Line([at[a], *via, at[b]])} if via else {}
            graph.add_edge(a, b, osmid=int(length), length=length, oneway=oneway, **shape)

    add(1, 2, 130.0, [(10.001, 59.9997)])
    add(2, 3, 111.0)
    add(1, 3, 200.0, [(10.0, 60.001)], oneway=True)
    add(3, 1, 200.0, [(10.0015, 60.0002)], oneway=True)
    add(3, 3, 300.0, [(10.003, 60.001), (10.003, 60.002)])
    return graph


def test_a_table_keeps_parallel_edges_and_loops():
    network = MetricGraph(ROADS, length="km")
    assert list(network.edges) == list("pqrs") and network.lengths.tolist() == [1, 2, 3, 4]
    assert network.nodes[network.ends.ravel()].tolist() == list("ababbccc")
    assert list(network.attributes) == ["km", "lanes"] and network.geometry is None
    assert MetricGraph(ROADS.set_index("edge"), "km").edges.equals(network.edges)
    assert MetricGraph(network).edges.equals(network.edges)
    assert pickle.loads(pickle.dumps(network)).index([("r", 0.25)]).tolist() == [[2, 0.25]]


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (pd.DataFrame({"edge": ["q"], "fraction": [0.2], "distance": [3.0]}), [1, 0.2]),
        (pd.DataFrame({"u": ["c"], "v": ["b"], "fraction": [0.2]}), [2, 0.8]),
        (pd.DataFrame({"source": ["b"], "target": ["c"]}), [2, 0.5]),
        (pd.DataFrame({"node": ["c"]}), [2, 1.0]),
        (pd.DataFrame({"fraction": [0.1]}, pd.Index(["s"], name="edge")), [3, 0.1]),
        (["s"], [3, 0.5]),
        ("s", [3, 0.5]),
        ([["q", 0.3]], [1, 0.3]),
    ],
)
def test_ways_to_name_a_place(X, expected):
    network = MetricGraph(ROADS, length="km")
    assert network.index(X).tolist() == [expected]
    assert network.locate(X).others.shape == (1, 0)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame({"edge": ["z"]}), "Not an edge"),
        (pd.DataFrame({"edge": ["p"], "fraction": [1.5]}), "fraction 1.5"),
        (pd.DataFrame({"edge": ["p"], "fraction": [np.nan]}), "fraction nan"),
        (pd.DataFrame({"u": ["a"], "v": ["b"]}), "Several edges"),
        (pd.DataFrame({"u": ["a"], "v": ["c"]}), "No edge joins"),
        (pd.DataFrame({"x": [0], "y": [0]}), "no coordinates"),
        (pd.DataFrame({"speed": [0]}), "need the columns"),
    ],
)
def test_bad_places_are_named(X, message):
    with pytest.raises(InputError, match=message):
        MetricGraph(ROADS, length="km").locate(X)


def test_a_distance_along_an_edge_is_not_ignored_in_silence():
    with pytest.warns(GPGraphWarning, match="'Offset' says how far along"):
        places = MetricGraph(ROADS, length="km").locate(pd.DataFrame({"edge": ["p", "q"], "Offset": [0.1, 1.7]}))
    assert places.fractions.tolist() == [0.5, 0.5]


def test_bad_and_blank_lengths():
    for table, length, message in [
        (ROADS, None, "no lengths"),
        (ROADS, "miles", "no 'miles'"),
        (ROADS.assign(km=[1, -2, 3, 4]), "km", "'q' has the length -2"),
        (ROADS.assign(edge="p"), "km", "repeated"),
        (ROADS.iloc[:0], "km", "no edges"),
        ("streets.graphml", None, "read the file first"),
    ]:
        with pytest.raises(InputError, match=message):
            MetricGraph(table, length)
    with pytest.warns(GPGraphWarning, match="median"):
        assert MetricGraph(ROADS.assign(km=[1, None, 3, 4]), "km").lengths[1] == 3


@pytest.mark.parametrize("form", ["graph", "frames", "edges", "columns", "undirected", "projected", "graphml", "lines"])
def test_a_two_way_street_is_one_road_in_every_osmnx_form(form, tmp_path):
    ox = pytest.importorskip("osmnx")
    graph = streets()
    if form == "graphml":
        ox.save_graphml(graph, tmp_path / "streets.graphml")
    edges = ox.graph_to_gdfs(graph, nodes=False)
    source = {
        "graph": lambda: graph,
        "frames": lambda: ox.graph_to_gdfs(graph),
        "edges": lambda: edges,
        "columns": lambda: edges.reset_index(),
        "undirected": lambda: ox.graph_to_gdfs(ox.convert.to_undirected(graph), nodes=False),
        "projected": lambda: ox.project_graph(graph),
        "graphml": lambda: nx.read_graphml(tmp_path / "streets.graphml"),
        "lines": lambda: edges[["length", "geometry"]].reset_index(drop=True),
    }[form]()
    network = MetricGraph(source)
    assert sorted(network.lengths) == [111, 130, 200, 200, 300] and network.num_nodes == 3
    assert not len(network.joints.edges)
    place = network.snap(pd.DataFrame({"lon": [10.0021], "lat": [60.00025]}))
    assert place.distance[0] == pytest.approx(5.58, abs=0.02)
    found = gpd.GeoSeries.from_xy(*network.coordinates(place).T, crs=network.crs).to_crs(4326)
    assert (found.x[0], found.y[0]) == pytest.approx((10.002, 60.00025), abs=1e-7)
    if form not in ("graphml", "lines"):
        by_ends = network.index(pd.DataFrame({"u": [2, 3], "v": [3, 2], "fraction": [0.25, 0.75]}))
        by_label = network.index([((2, 3, 0), 0.25), ((3, 2, 0), 0.75)])
        np.testing.assert_allclose(np.vstack([by_ends, by_label]), network.index(place).expand(4, 2), atol=1e-4)


def test_lines_join_at_shared_vertices_and_side_streets_but_not_at_bridges():
    shapes = {
        "main": Line([(0, 0), (40, 0), (100, 0)]),
        "side": Line([(70, 1e-4), (70, 50)]),
        "cross": Line([(40, -10), (40, 0), (40, 30)]),
        "bridge": shapely.MultiLineString([[(10, -10), (10, 5)], [(10, 5), (10, 10)]]),
    }
    network = MetricGraph(gpd.GeoDataFrame(geometry=list(shapes.values()), index=list(shapes)))
    assert network.components.tolist() == [0, 0, 0, 1]
    assert sorted(zip(*network.joints[:2], strict=True)) == [(0, 0.4), (0, 0.7), (2, 0.25)]
    assert network.lengths == pytest.approx([100, 50, 40, 20], abs=1e-3)


@pytest.mark.parametrize("crs", [4326, 3857, 32618, 2263])
def test_lengths_and_distances_are_metres_in_any_crs(crs):
    line = gpd.GeoDataFrame(geometry=[Line([(585000, 4511000), (586000, 4511000)])], crs=32618)
    network = MetricGraph(line.to_crs(crs))
    points = gpd.GeoSeries.from_xy([585300, 585900], [4511010, 4511400], index=["near", "off"], crs=32618)
    with pytest.warns(GPGraphWarning, match="1 of 2 points.*'off'"):
        snapped = network.snap(points.to_crs(4326))
    assert network.lengths == pytest.approx([1000], rel=1e-3) and network.geometry.crs == crs
    np.testing.assert_allclose(snapped[["fraction", "distance"]], [[0.3, 10], [0.9, 400]], rtol=1e-3)


def test_a_line_in_pieces_and_a_polygon():
    pieces = shapely.MultiLineString([[(0, 0), (1, 0)], [(5, 0), (7, 0)]])
    with pytest.warns(GPGraphWarning, match="separate pieces"):
        network = MetricGraph(gpd.GeoDataFrame({"edge": ["a"], "length": [3]}, geometry=[pieces]))
    assert list(network.edges) == ["a", "a/2"] and network.lengths.tolist() == [1, 2]
    with pytest.raises(InputError, match="Polygon"):
        MetricGraph(gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)]))


@pytest.mark.parametrize("column", ["km", "length"])
def test_the_pieces_of_a_line_share_its_stated_length(column):
    pieces = shapely.MultiLineString([[(0, 0), (100, 0)], [(500, 0), (800, 0)]])
    table = gpd.GeoDataFrame({column: [0.4, 9.0, 0.7]}, geometry=[pieces, None, Line([(100, 0), (100, 50)])])
    with pytest.warns(GPGraphWarning, match="separate pieces|no geometry"):
        assert MetricGraph(table, column).lengths == pytest.approx([0.1, 0.3, 0.7])


def test_a_water_network():
    model = pytest.importorskip("wntr").network.WaterNetworkModel()
    for k, name in enumerate("abc"):
        model.add_junction(name, coordinates=(10.0 * k, 0.0))
    model.add_pipe("main", "a", "b", length=120.0)
    model.add_valve("valve", "b", "c")
    model.get_link("main").vertices = [(5.0, 5.0)]
    network = MetricGraph(model)
    assert dict(zip(network.edges, network.lengths, strict=True)) == {"main": 120, "valve": 0}
    np.testing.assert_allclose(network.coordinates(["main"]), [[5, 5]])
    for name in "bc":
        model.get_node(name).coordinates = (0.0, 0.0)  # as in a file with no coordinates
    placed = MetricGraph(model, nodes={"a": (0, 0), "b": (4, 0), "c": (4, 2)})
    np.testing.assert_allclose(placed.coordinates(), [[2, 0], [4, 1]])
