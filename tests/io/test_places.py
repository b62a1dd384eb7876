"""GIS files, street networks and water networks, as their own tools write them."""

import sys
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gpgraph import GPGraphWarning, Graph, InputError, read_graph
from gpgraph.io.output import write_table
from tests.io.conftest import links
from tests.reference import close

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

ROOK = {("a", "b"), ("a", "c"), ("b", "d"), ("c", "d")}
QUEEN = ROOK | {("a", "d"), ("b", "c")}
VALUES = {"a": 1.5, "b": 2.5, "d": 4.5}


def squares(crs="EPSG:27700", gap=0.0):
    shapes = [shapely.box(x, y, x + 1000 - gap, y + 1000 - gap) for y in (5e5, 501e3) for x in (3e5, 301e3)]
    columns = {"OBJECTID": [1, 2, 3, 4], "area": 0.25, "code": list("abcd"), "v": [1.5, 2.5, None, 4.5]}
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=crs)


def saved(frame, name):
    if name.endswith("parquet"):
        frame.to_parquet(name)
    elif name.endswith("zip"):
        frame.to_file("part.shp")
        with zipfile.ZipFile(name, "w") as archive:
            for part in Path().glob("part.*"):
                archive.write(part, f"folder/{part}")
    else:
        frame.to_file(name)
    return name


@pytest.mark.parametrize("name", ["map.shp", "map.zip", "map.geojson", "map.gpkg", "map.parquet"])
def test_polygons_as_edges_nodes_or_both(name, write, load):
    saved(squares(), name)
    table = write("n.csv", "district,v / d,4.5 / c, / b,2.5 / a,1.5")
    edges = write("e.csv", "source,target / " + " / ".join(map(",".join, QUEEN)))
    for files in ((name, name), (name, table), (edges, name)):
        found = load(*files)
        assert found.y == VALUES and set(found.links) == QUEEN and not found.notes
        shape = found.data.joined.shapes(["b"])
        assert shape.crs == "EPSG:27700" and shape.iloc[0].equals(squares().geometry[1])
        close(found.data.joined.positions.points[found.data.graph.positions("b")], [[301_500, 500_500]])
    assert set(links(read_graph(name, contiguity="rook"))) == ROOK


@pytest.mark.parametrize(("contiguity", "expected"), [("queen", QUEEN), ("rook", ROOK)])
def test_slivers_and_islands(contiguity, expected):
    areas = squares(gap=0.2).set_index("code").geometry
    areas["e"] = shapely.box(0, 0, 10, 10)
    with pytest.warns(GPGraphWarning) as notes:
        assert set(links(Graph(areas, contiguity=contiguity))) == expected
    assert "sliver" in str(notes[0].message) and "1 island, with no neighbours: 'e'" in str(notes[1].message)


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_contiguity_agrees_with_libpysal(contiguity):
    libpysal = pytest.importorskip("libpysal")
    points = shapely.multipoints(np.random.default_rng(0).random((60, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(points))
    grid = [shapely.box(x, y, x + 1, y + 1) for x in range(10, 13) for y in range(3)]
    areas = geopandas.GeoDataFrame(geometry=[*cells, *grid]).rename(index="n{}".format)
    theirs = libpysal.graph.Graph.build_contiguity(areas, rook=contiguity == "rook")
    assert links(Graph(areas, contiguity=contiguity)) == links(Graph(theirs)) == links(Graph(theirs.to_W()))


def test_ids_that_only_one_column_of_the_map_has(write, load):
    saved(squares().assign(POLYID=[2, 1, 4, 3], NEIG=[4, 3, 1, 2]), "map.gpkg")
    assert (
        load("map.gpkg", write("n.csv", "neig,v / 1,5 / 2,6 / 3,7 / 4,8")).data.joined.shapes([4]).iloc[0].bounds[0]
        == 3e5
    )
    with pytest.raises(InputError, match="'POLYID' or in 'NEIG'"):
        load("map.gpkg", write("n.csv", "district,v / 1,5 / 2,6 / 3,7 / 4,8"))
    gal = write("map.gal", "0 4 map NEIG / 1 1 / 2 / 2 1 / 1 / 3 1 / 4 / 4 1 / 3")
    assert load(gal, "map.gpkg").y == {"4": 1.5, "3": 2.5, "2": 4.5}


def test_layers_a_missing_crs_and_a_missing_extra(write, load, monkeypatch):
    for layer in ("wards", "towns"):
        squares().to_file("map.gpkg", layer=layer)
    with pytest.raises(InputError, match="--layer one of 'wards', 'towns'"):
        read_graph("map.gpkg")
    assert read_graph("map.gpkg", layer="towns").num_edges == 6
    found = load(write("map.geojson", squares(crs=None).to_json()), "map.geojson", node="code")
    assert found.data.joined.geometry.crs is None and not found.data.joined.positions.geographic
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(InputError, match=r"geo extra"):
        read_graph("map.geojson")


def test_shapes_as_text_are_no_edge_table(write):
    squares().to_csv("map.csv")
    with pytest.raises(InputError, match="shapes written as text"):
        read_graph("map.csv")


def test_points_in_degrees_are_joined_by_great_circles(write, load):
    points = geopandas.points_from_xy([20, 22, 20, 22.1, 20], [70, 70, 71, 70, 71.1], crs="EPSG:4326")
    saved(geopandas.GeoDataFrame({"id": list("abcde"), "v": 1.0}, geometry=points), "n.geojson")
    assert [pair for pair in load("knn:1", "n.geojson").links if "a" in pair] == [("a", "b")]


@pytest.mark.parametrize("name", ["out.geojson", "out.gpkg", "out.parquet", "out.geoparquet"])
@pytest.mark.parametrize("ids", [["007", "NA", "1.10", "é"], [2**53 + 1, 1, 2, 3]])
def test_results_open_with_their_crs_and_their_ids(ids, name, write):
    write_table(pd.DataFrame({"node": ids, "mean": 0.5}), Path(name), squares().geometry)
    back = (geopandas.read_parquet if "parquet" in name else geopandas.read_file)(name)
    assert back.crs == "EPSG:27700" and back.geom_equals(squares()).all()
    assert list(back.node.map(str)) == list(map(str, ids))


def streets():
    """A two-way street from 1 to 2, and two one-way streets from 2 to 3, one of them bent."""
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from([(1, {"x": 10.0, "y": 60.0}), (2, {"x": 10.002, "y": 60.0}), (3, {"x": 10.004, "y": 60.0})])
    bend = shapely.LineString([(10.002, 60), (10.003, 60.0002), (10.004, 60)])
    graph.add_edges_from([(1, 2), (2, 1), (2, 3)], length=111.0, osmid=5, oneway=False, lanes=2)
    graph.add_edge(2, 3, length=120.0, osmid=[6, 7], oneway=True, geometry=bend, lanes=1)
    return graph


@pytest.mark.parametrize("name", ["streets.graphml", "streets.gpkg", "streets.csv"])
def test_readings_on_the_streets_of_osmnx(name, write, load):
    osmnx = pytest.importorskip("osmnx")
    if name.endswith("csv"):
        osmnx.graph_to_gdfs(streets(), nodes=False).to_csv(name)
    else:
        osmnx.save_graphml(streets(), name) if "graphml" in name else osmnx.save_graph_geopackage(
            streets(), name, directed=True
        )
    by_ends = write("ends.csv", "u,v,key,fraction,count / 2,1,0,0.75,5 / 2,3,1,0.5,6")
    by_place = write("points.csv", "id,lon,lat,count / 1,10.0005,60.00001,5 / 2,10.003,60.00021,6")
    for nodes in (by_ends, by_place):
        data = load(name, nodes, "count", covariates="lanes").data
        assert list(data.X.edge) == [(1, 2, 0), (2, 3, 1)] and list(data.X.lanes) == [2, 1]
        close(data.X.fraction, [0.25, 0.5], 1e-3)
        assert list(data.network.lengths) == [111, 111, 120] and list(data.wanted.lanes) == [2, 2, 1]
        assert len(data.network.geometry.iloc[data.network.locate(data.X[["edge"]]).edges].iloc[1].coords) == 3
    assert list(load(name, write("n.csv", 'edge,v / "(2, 3, 1)",5')).data.X.edge) == [(2, 3, 1)]
    if "graphml" in name:
        found = load(name, write("n.csv", "osmid,v / 3,7 / 1,5"), distance="length", plot=Path("map.png"))
        assert found.links["2", "3"] == 1 / 111 and found.data.joined.positions.geographic
        close(found.data.joined.positions.points[found.data.graph.positions([1, 2, 3])][:, 0], [10, 10.002, 10.004])
        assert Graph(osmnx.graph_to_gdfs(streets(), nodes=False), weight=None).num_edges == 2


def test_a_file_of_lines(write, load):
    lines = [shapely.LineString([(3e5 + x, 5e5), (3e5 + x + 100, 5e5)]) for x in (0, 100, 200)]
    roads = geopandas.GeoDataFrame({"ref": ["A1", "A2", "A3"], "v": [5, None, 7]}, geometry=lines, crs="EPSG:27700")
    saved(roads, "roads.shp")
    own = load("roads.shp", "roads.shp")
    assert list(own.data.X.edge) == [0, 1, 2] and own.y[2] == 7 and own.data.network.num_nodes == 4
    assert list(load("roads.shp", write("n.csv", "ref,v / A3,1 / A1,2")).data.X.edge) == ["A3", "A1"]
    points = geopandas.GeoSeries.from_xy([300_125, 300_290], [500_003, 500_400], crs="EPSG:27700").to_crs("EPSG:4326")
    found = load("roads.shp", saved(geopandas.GeoDataFrame({"v": [1, 2]}, geometry=points), "n.geojson"))
    close(found.data.X.to_numpy(float), [[1, 0.25], [2, 0.9]], 1e-2)
    assert "1 of 2 points are far" in found.notes
    with pytest.raises(InputError, match="lines"):
        read_graph("roads.shp")


def test_an_edge_table_with_lengths_and_junctions(write, load):
    roads = write("e.csv", "edge,source,target,length_km / 1,1,2,0.5 / 2,2,3,1.5 / 3,2,3,2")
    junctions = write("j.csv", "node,longitude,latitude / 3,2,50 / 1,0,50 / 2,1,50")
    found = load(roads, write("n.csv", "edge,fraction,v / 3,0.25,40 / 1,1,50"), junctions=junctions)
    assert found.data.X.to_dict("list") == {"edge": [3, 1], "fraction": [0.25, 1]}
    assert list(found.data.network.lengths) == [0.5, 1.5, 2] and found.data.network.geometry[1].coords[0] == (0, 50)
    assert list(load(roads, write("n.csv", "edge,v / 3,40 / 1,50")).data.X.edge) == [3, 1]
    with pytest.raises(InputError, match="line 2, column 'fraction'"):
        load(roads, write("n.csv", "edge,fraction,v / 3,25,40"))
    with pytest.raises(InputError, match="needs shapes or coordinates"):
        load(roads, write("n.csv", "edge,v / 3,40"), output=Path("out.gpkg"))


def test_a_water_network(write, load):
    wntr = pytest.importorskip("wntr")
    model = wntr.network.WaterNetworkModel()
    for k in (1, 2, 3, 4):
        model.add_junction(str(k), coordinates=(k, k * k))
    model.add_pipe("2", "1", "2", length=100)
    model.add_pipe("1", "2", "3", length=300)
    model.add_valve("9", "3", "4")
    wntr.network.write_inpfile(model, "net.inp", units="LPS")
    found = load("net.inp", write("n.csv", "junction,v / 1,5 / 2,6"), plot=Path("map.png"))
    assert found.links == {("1", "2"): 1 / 100, ("2", "3"): 1 / 300, ("3", "4"): 5} and "length 0" in found.notes
    assert found.data.joined.positions.points.tolist() == [[1, 1], [2, 4], [3, 9], [4, 16]]
    data = load("net.inp", write("n.csv", "pipe,v / 1,5 / 2,6")).data
    assert list(data.network.lengths[data.network.locate(data.X).edges]) == [300, 100]
