"""The page, in a real browser."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps

from gpgraph import InputError
from gpgraph.plotting import Layer, Shapes, plot_calibration
from gpgraph.report import Page, Section, payload

CORNERS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
SQUARE = Shapes.from_graph(nx.cycle_graph(4), CORNERS)
NAMES = ["a", "b", "c", "d"]


@pytest.fixture
def show(visit, tmp_path):
    def saved_and_opened(page):
        page.save(tmp_path / "page.html")
        return visit(tmp_path / "page.html")

    return saved_and_opened


def viridis(share):
    return pytest.approx(255 * np.array(colormaps["viridis"](share)), abs=8)


def test_the_map_shows_values_switches_layers_and_zooms(show):
    layers = [
        Layer("estimate", np.array([10.0, 20.126, 30, 50])),
        Layer("uncertainty", np.array([4.0, 3, 2, 1]), "uncertainty"),
        Layer("above 25", np.array([0.0, 0.25, 0.9, 1]), "probability"),
        Layer("reading", np.array([np.nan, 1234567, np.nan, np.nan]), "reading"),
    ]
    tab = show(Page("Speeds", SQUARE, NAMES, layers))
    assert tab.hover(1) == ("b", {"estimate": "20.13", "uncertainty": "3", "above 25": "25.0%", "reading": "1,234,567"})
    assert tab.centre(3)[1] < tab.centre(0)[1]  # north is up
    assert [tab.colour(*tab.centre(place)) for place in (0, 2, 3)] == [viridis(0.0), viridis(0.5), viridis(1.0)]
    seen = set()
    for name in ("estimate", "uncertainty", "above 25"):
        tab.press(name)
        seen.add((tuple(tab.colour(*tab.centre(3))), tab.page.text_content("#legend")))
    assert len({colour for colour, _ in seen}) == len({legend for _, legend in seen}) == 3

    before = np.array([tab.centre(0), tab.centre(2)])
    tab.point_at(*before[0])
    tab.page.mouse.wheel(0, -300)
    tab.page.wait_for_function("() => report.map.view.scale > report.map.widestScale")
    after = np.array([tab.centre(0), tab.centre(2)])
    assert after[0] == pytest.approx(before[0], abs=3)
    assert after[1] - after[0] == pytest.approx(np.e * (before[1] - before[0]))
    tab.page.mouse.down()
    tab.point_at(*(before[0] + [50, -30]))
    tab.page.mouse.up()
    assert tab.centre(0) == pytest.approx(after[0] + [50, -30], abs=1.5)
    tab.press("Show the whole map")
    assert tab.centre(2) == pytest.approx(before[1])


def test_labels_stay_text(show):
    names = [
        "</script><script>alert(1)</script>",
        '<img src=x onerror="alert(2)">',
        "<!-- &amp; {x} $y$",
        "北京 \\u003c",
    ]
    table = pd.DataFrame({names[1]: names})
    page = Page(
        names[0],
        SQUARE,
        names,
        [Layer(names[0], np.arange(4.0), "class", names)],
        names[1],
        sections=[Section(names[1], names[2], table, plot_calibration([0.2, 0.7]), range(4), mark="next")],
        facts=[(names[0], names[1])],
    )
    tab = show(page)
    assert tab.page.title() == tab.page.text_content("h1") == tab.page.text_content("dt") == names[0]
    assert tab.page.locator("td").all_text_contents() == names
    assert tab.page.locator("#legend span").all_text_contents() == names
    for place, name in enumerate(names):
        assert tab.hover(place) == (name, {names[0]: name})
    assert (tab.page.locator("img").count(), tab.page.locator("script").count()) == (1, 2)
    assert tab.page.evaluate("document.querySelector('img').naturalWidth") > 100


def test_areas_with_holes_islands_and_no_shape(show):
    shapely = pytest.importorskip("shapely")
    city = shapely.box(1, 1, 2, 2)
    county = shapely.box(0, 0, 5, 5) - city - shapely.box(3, 3, 4, 4)
    islands = shapely.MultiPolygon([shapely.box(6, 0, 7, 1), shapely.box(6, 4, 7, 5)])
    shapes = Shapes.from_geometry([city, county, None, islands])
    tab = show(Page("Areas", shapes, NAMES, [Layer("estimate", np.array([0.0, 1, 1, 2]))]))
    x, y = tab.centre(0)
    unit = (tab.centre(3)[0] - x) / 5
    for east, north, name, share in [(0, 0, "a", 0.0), (1, 0, "b", 0.5), (5, -1, "d", 1.0), (5, 3, "d", 1.0)]:
        tab.point_at(x + east * unit, y - north * unit)
        assert tab.values("#tip")[0] == name
        assert tab.colour(x + east * unit, y - north * unit) == viridis(share)
    tab.point_at(x + 2 * unit, y - 2 * unit)  # a lake
    assert not tab.page.is_visible("#tip") and tab.colour(x + 2 * unit, y - 2 * unit)[3] == 0
    tab.page.fill("#find", "C")
    tab.page.press("#find", "Enter")
    assert tab.values("#chosen") == ("c", {"estimate": "1"})


def test_a_history_has_a_slider_and_series_and_keeps_its_latest_times(show, monkeypatch):
    monkeypatch.setattr(payload, "_MOST_HISTORY_CELLS", 4 * 48)
    times = pd.date_range("2024-03-01", periods=72, freq="h")
    mean = 101_300 + np.arange(72)[:, None] / 4 + np.sin(np.arange(72)[:, None] * np.arange(4)).round(1)
    layers = [Layer("estimate", mean), Layer("lower", mean - 1, "lower"), Layer("upper", mean + 2, "upper")]
    suspects = Section("Suspect", table=pd.DataFrame({"node": ["c"]}), places=[2], times=[30], mark="suspect")
    tab = show(Page("Pressure", SQUARE, NAMES, layers, times=times, sections=[suspects]))
    assert "last 48 of 72 times" in tab.page.text_content("header")
    tab.page.fill("#time", "47")
    assert tab.page.text_content("#now") == "2024-03-03 23:00"
    assert tab.hover(0)[1] == {"estimate": "101,317.8", "lower": "101,316.8", "upper": "101,319.8"}
    series = tab.page.locator("#series").screenshot()
    tab.page.click("tr[data-place]")
    assert (tab.page.text_content("#series-title"), tab.page.text_content("#now")) == ("c", "2024-03-02 06:00")
    assert float(tab.values("#chosen")[1]["estimate"].replace(",", "")) == pytest.approx(mean[30, 2], abs=0.06)
    tab.page.fill("#time", "47")
    assert tab.page.locator("#series").screenshot() != series


def test_200_000_winding_streets_fit_in_30_mb_and_can_be_found(visit, tmp_path):
    rng = np.random.default_rng(0)
    count, bends = 200_000, 8
    vertices = rng.uniform(0, 450, (count, 1, 2)) + rng.normal(0, 0.3, (count, bends, 2)).cumsum(axis=1)
    shapes = Shapes("lines", count, vertices.reshape(-1, 2), bends * np.arange(count + 1), np.arange(count))
    labels = [f"{u}-{v}-0" for u, v in rng.integers(10**10, size=(count, 2))]
    roles = ["estimate", "uncertainty", "probability", "lower", "upper"]
    layers = [Layer(role, rng.random(count), role) for role in roles]
    Page("Streets", shapes, labels, layers).save(tmp_path / "streets.html")
    assert (tmp_path / "streets.html").stat().st_size < 30e6
    tab = visit(tmp_path / "streets.html")
    tab.page.fill("#find", labels[123_456])
    tab.page.press("#find", "Enter")
    tab.press("Zoom in")
    name, values = tab.hover(123_456)
    assert name == labels[123_456] and float(values["estimate"]) == pytest.approx(layers[0].values[123_456], rel=1e-3)


def test_detailed_outlines_are_simplified_but_keep_their_ends(show, monkeypatch):
    monkeypatch.setattr(payload, "_MOST_VERTICES", 10_000)
    angle = np.linspace(0, np.pi, 50_000)
    arc = np.column_stack([np.cos(angle), np.sin(angle)])
    shapes = Shapes("lines", 2, np.vstack([arc, -arc]), np.array([0, 50_000, 100_000]), np.arange(2))
    tab = show(Page("Arcs", shapes, ["north", "south"], [Layer("estimate", np.ones(2))]))
    assert tab.page.evaluate("report.data.shapes.vertices.length") < 40_000
    assert [tab.hover(place)[0] for place in (0, 1)] == ["north", "south"]


def test_one_place_with_no_value(show):
    tab = show(Page("Alone", Shapes.from_graph(nx.empty_graph(1)), [7], [Layer("estimate", np.array([np.nan]))]))
    assert tab.hover(0) == ("7", {"estimate": "–"})


@pytest.mark.parametrize(
    "change, message",
    [
        ({"labels": ["a"]}, "1 labels for 4"),
        ({"layers": []}, "nothing to open"),
        ({"layers": [Layer("x", np.ones(3))]}, "shape"),
        ({"times": pd.RangeIndex(2)}, "shape"),
        ({"sections": [Section("s", table=pd.DataFrame({"a": [1]}), places=[4])]}, "names no place"),
    ],
)
def test_parts_that_disagree_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Page(**{"title": "t", "shapes": SQUARE, "labels": NAMES, "layers": [Layer("x", np.ones(4))]} | change)
