import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy.stats import norm

from gpgraph import GPGraphWarning, InputError, plotting
from gpgraph.plotting import Layer, Shapes


def colours_at(figure, points):
    """The rendered colour at points of the first map."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    columns, rows = figure.axes[0].transData.transform(points).astype(int).T
    return pixels[rows, columns]


def test_a_choropleth_fills_areas_and_leaves_holes():
    geopandas = pytest.importorskip("geopandas")
    from shapely import Polygon, box

    same_winding = Polygon(box(0, 0, 3, 3).exterior, [box(1, 1, 2, 2).exterior])
    areas = geopandas.GeoSeries([same_winding, box(3, 0, 4, 3)])
    figure = plotting.plot_regression(nx.path_graph(2), [0, 1], [1, 1], coordinates=areas)
    expected = [colormaps["viridis"](0.0), colormaps["viridis"](1.0), (1, 1, 1, 1)]
    assert colours_at(figure, [(0.5, 0.5), (3.5, 1), (1.5, 1.5)]) == pytest.approx(np.array(expected), abs=0.01)


def test_lines_take_their_own_colours_though_one_has_no_shape():
    shapes = Shapes.from_segments([[0, 0], [np.nan, 0], [0, 1]], [[2, 0], [1, 1], [2, 1]])
    figure = plotting.plot_map(shapes, [Layer("flow", np.array([0.0, 1, 2]))])
    assert colours_at(figure, [(1, 0), (1, 1)]) == pytest.approx(colormaps["viridis"]([0.0, 1.0]), abs=0.01)


def test_labelled_coordinates_follow_their_labels():
    geopandas = pytest.importorskip("geopandas")
    graph = nx.path_graph(["a", "b", "c"])
    table = pd.DataFrame({"x": [2.0, 0, 1], "y": 0.0}, ["c", "a", "b"])
    assert Shapes.from_graph(graph, table).vertices[:, 0].tolist() == [0, 1, 2]
    areas = geopandas.GeoSeries.from_xy(table.x, table.y).buffer(0.4)
    figure = plotting.plot_regression(graph, table.x, [1, 1, 1], coordinates=areas)
    assert colours_at(figure, [(0, 0), (2, 0)]) == pytest.approx(colormaps["viridis"]([0.0, 1.0]), abs=0.01)
    with pytest.warns(GPGraphWarning, match="another order"):
        Shapes.from_graph(nx.path_graph(3), table.set_axis([2, 0, 1]))
    with pytest.raises(InputError, match="no value for the nodes 'c'"):
        plotting.plot_regression(graph, table.x[1:], [1, 1, 1])


def test_degrees_keep_their_proportions_across_the_date_line():
    shapes = Shapes.from_segments([[179, 59.5]], [[-179, 60.5]], geographic=True)
    assert np.ptp(shapes.vertices, axis=0) == pytest.approx([1, 1])


def test_ratios_are_centred_and_skewed_values_get_a_log_scale():
    assert Layer("risk", [0.8, 3.0], reference=1.0).scale().norm(1.0) == pytest.approx(0.5)
    assert Layer("count", np.geomspace(1, 1e4, 50)).scale().logarithmic
    assert not Layer("speed", np.linspace(1, 70, 50)).scale().logarithmic


def test_a_band_can_be_asymmetric_and_a_wild_reading_does_not_stretch_the_axis():
    mean = pd.DataFrame({"$a": np.full(5, 2.0)}, pd.date_range("2024-01-01", periods=5, tz="Asia/Tokyo"))
    readings = mean.copy()
    readings.iloc[2] = 9999
    figure = plotting.plot_series(mean, mean, readings, ["$a"], lower=mean - 1, upper=mean + 5, flagged=readings > 99)
    figure.savefig(io.BytesIO())
    assert set(figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]) == {1, 7}
    assert figure.axes[0].get_ylim()[1] < 10


def test_calibration_shows_intervals_that_are_half_as_wide_as_they_should_be():
    truth = norm.ppf(np.linspace(0.0005, 0.9995, 2000))
    levels, inside = plotting.plot_calibration(norm.cdf(2 * truth)).axes[0].lines[1].get_data()
    expected = 2 * norm.cdf(norm.ppf(0.5 + levels.astype(float) / 2) / 2) - 1
    assert inside.astype(float) == pytest.approx(expected, abs=0.002)
    with pytest.raises(InputError, match="between 0 and 1"):
        plotting.plot_calibration(truth)


def test_effects_come_strongest_first_and_then_the_spectrum():
    effects = pd.DataFrame(
        {"covariate": ["age"] * 3 + ["soil"] * 2, "value": [1, 2, 3, "clay", "sand"], "effect": [0, 1, 0, -2, 2.0]}
    )
    figure = plotting.plot_effects(effects.assign(std=0.1), pd.DataFrame({"eigenvalue": [0, 2], "power": [9, 1]}))
    figure.savefig(io.BytesIO())
    assert [ax.get_title("left") for ax in figure.axes] == ["soil", "age", "spectrum of the graph field"]
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["clay", "sand"]
