"""Counts in areas and readings along streets, from file to map."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpgraph
from tests.cli.common import table
from tests.cli.pages import layers, text
from tests.reference import close

geopandas = pytest.importorskip("geopandas")
shapely = pytest.importorskip("shapely")

COUNTS = "regress areas.gpkg areas.gpkg --target cases --exposure people"


@pytest.fixture
def areas(cli):
    """Risk rises to the east, and population to the north. One area is empty, and one has no count."""
    rng = np.random.default_rng(0)
    east, north = np.divmod(np.arange(25), 5)
    people = 1000.0 * 2**north
    frame = geopandas.GeoDataFrame(
        {"id": [f"A{k}" for k in range(25)], "name": [f"<b>Town {k}" for k in range(25)], "east": east},
        geometry=shapely.box(1000 * east, 1000 * north, 1000 * east + 1000, 1000 * north + 1000),
        crs=27700,
    )
    frame["people"] = np.where(frame.index == 7, 0, people)
    frame["cases"] = rng.poisson(frame.people * 0.005 * np.exp(0.4 * east)).astype(float)
    frame.loc[12, "cases"] = np.nan
    frame.to_file("areas.gpkg")
    return frame


@pytest.fixture
def streets(cli):
    """A grid of streets in metres, and counters beside them in degrees."""
    rng = np.random.default_rng(0)
    corners = [(500_000 + 100 * x, 180_000 + 100 * y) for x in range(5) for y in range(5)]
    pairs = [(a, b) for a in corners for b in corners if (b[0] - a[0], b[1] - a[1]) in ((100, 0), (0, 100))]
    lines = geopandas.GeoDataFrame(
        {"name": [f"Street {k}" for k in range(40)]}, geometry=shapely.linestrings(pairs), crs=27700
    )
    lines.to_file("streets.shp")
    points = lines.geometry.iloc[:30].interpolate(0.3, normalized=True).translate(2, 2)
    degrees = points.to_crs(4326)
    speed = 20 + (points.x - 500_000) / 20 + rng.normal(0, 0.5, 30)
    counters = pd.DataFrame({"longitude": degrees.x, "latitude": degrees.y, "speed": speed, "hours": 2.0})
    counters.assign(bikes=rng.poisson(2 * speed)).to_csv("counters.csv", index=False)
    return lines


def test_bym2_rates_go_to_a_gis_file_and_come_back_from_the_saved_model(cli, areas):
    flags = "--model bym2 --covariates east --rates --exceeds 0.01 --save model -o risk.geojson"
    printed = cli(f"{COUNTS} {flags}").out
    out = geopandas.read_file("risk.geojson")
    assert list(out) == ["node", "mean", "std", "lower", "upper", "observed", "exceeds", "geometry"]
    assert out.geometry.to_crs(27700).centroid.distance(areas.centroid).max() < 1
    assert list(np.flatnonzero(~out.observed)) == [7, 12]
    close(np.log(out["mean"]), np.log(0.005) + 0.4 * areas.east, 0.3)
    assert out.exceeds[:5].max() < 0.05 and out.exceeds[-5:].min() > 0.95
    model = gpgraph.load("model")
    assert (model.likelihood, model.inference) == ("poisson", "integrated")
    slope = model.coefficient_table().loc["east"]
    assert f"95%: {slope.lower:.3g} to {slope.upper:.3g}" in printed and "rho=" in printed
    again = table(cli("predict model"))
    close(again[["mean", "exceeds"]], out[["mean", "exceeds"]])


def test_the_map_of_a_disease_shows_risk_though_the_table_has_counts(cli, areas):
    cli(f"{COUNTS} --likelihood poisson --cv 2 -o out.csv --report page.html --plot map.png")
    out = pd.read_csv("out.csv")
    assert out.loc[7, ["mean", "upper", "observed"]].tolist() == [0, 0, False]
    risk = layers("page.html")["cases per unit of people"]
    close((risk * areas.people + 1) / (out["mean"] + 1), np.ones(25), 1e-3)
    assert risk[7] > 0.003 and "&lt;b&gt;Town 7 (A7)" in Path("page.html").read_text()


def test_proportions_stay_below_one(cli, areas):
    areas.assign(people=20, cases=np.minimum(20, 8 + 4 * areas.east)).to_file("areas.gpkg")
    out = table(cli(f"{COUNTS} --likelihood binomial --rates --cv 2 --report page.html"))
    assert out["mean"][:5].max() < 0.6 and out["mean"][-5:].min() > 0.9 and out.upper.max() < 1


def test_readings_below_a_limit_are_not_taken_for_the_limit(cli, areas):
    lead = areas.east + np.random.default_rng(0).normal(0, 0.2, 25)
    areas.assign(lead=np.where(lead < 1.5, "<1.5", lead.astype(str))).to_file("areas.gpkg")
    command = "regress areas.gpkg areas.gpkg --target lead"
    assert "--likelihood censored" in cli(command, status=2).err
    printed = cli(f"{command} --likelihood censored --cv 2")
    assert table(printed)["mean"][:5].max() < 1.2 and "10 readings below" in printed.err


@pytest.mark.parametrize(
    ("change", "flags", "word"),
    [
        ({"people": 0}, "--likelihood poisson", "count above 0"),
        ({"people": 3}, "--likelihood binomial", "trials"),
        ({}, "", "--likelihood"),
        ({}, "--likelihood poisson --transform log", "--transform"),
        ({}, "--model bym2 --kernel diffusion", "--kernel"),
        ({}, "--model bym2 --report page.pdf", ".html"),
    ],
)
def test_counts_that_cannot_be_right_are_refused(change, flags, word, cli, areas):
    areas.assign(**change).to_file("areas.gpkg")
    assert word in cli(f"{COUNTS} {flags}", status=2).err


def test_points_beside_streets_give_a_row_per_street(cli, streets):
    cli("regress streets.shp counters.csv --target speed -o out.gpkg --cv 2 --report page.html --save model")
    out = geopandas.read_file("out.gpkg")
    assert out.crs == streets.crs and out.geometry.geom_equals(streets.geometry).all()
    assert list(out)[:5] == ["edge", "u", "v", "fraction", "mean"] and list(out.observed) == [True] * 30 + [False] * 10
    close(out["mean"][:30], 20 + (streets.centroid.x[:30] - 500_000) / 20, 1.5)
    close(layers("page.html")["speed"] / out["mean"], np.ones(40), 1e-3)
    suggested = table(cli("suggest model -n 2"))
    assert list(suggested) == ["edge", "fraction", "rank"]
    assert any(f"Street {k} (" in text("page.html").split("measure next")[1] for k in range(30, 40))
    assert len(table(cli("predict model counters.csv"))) == 30


def test_a_distance_along_a_road_gets_a_note(cli):
    Path("roads.csv").write_text("edge,source,target,length\np,a,b,4\nq,b,c,5\nr,c,d,3\n")
    Path("gauges.csv").write_text("edge,chainage,flow\np,1,2.5\nq,0.5,3.1\nq,4,4.2\nr,2,3.9\n")
    assert "'chainage' says how far along" in cli("regress roads.csv gauges.csv --target flow").err


def test_street_counts_on_a_network_too_large_to_refit(cli, streets, monkeypatch):
    monkeypatch.setattr("gpgraph.cli.folds._REFITTED_PLACES", 10)
    monkeypatch.setattr("gpgraph.cli.regress_maps._JUDGED_PLACES", 10)
    flags = "--likelihood poisson --exposure hours --report page.html --plot map.png"
    printed = cli(f"regress streets.shp counters.csv --target bikes {flags}")
    assert 20 < table(printed)["mean"].mean() < 36 and "one unit of hours" in printed.err
    assert "each reading was left out in turn" in text("page.html")
