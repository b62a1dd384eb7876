"""Predictions drawn on nodes, along lines or over areas."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from gpgraph.errors import InputError, listing
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import as_graph
from gpgraph.plotting.charts import INK, plain
from gpgraph.plotting.layers import NO_VALUE, ColourScale, Layer
from gpgraph.plotting.shapes import Shapes, in_node_order
from gpgraph.plotting.shapes import layout as layout  # programs import it from here too

# Beyond these numbers, a picture's pixels could not tell the marks apart.
_MOST_LINKS = 30_000
_MOST_POINTS = 300_000
_MOST_RINGS = 1500
_MOST_VECTOR_PARTS = 5000  # more are drawn as pixels, to keep SVG and PDF files small
_MOST_LEGEND_CLASSES = 20


def _draw_points(ax: Axes, shapes: Shapes, colours: np.ndarray) -> float:
    """Draw dots and their links, and return the area of a dot."""
    linked = len(shapes.links) <= _MOST_LINKS
    if linked:
        width = min(0.8, 30 / (len(shapes.links) + 1) ** 0.5)
        ax.add_collection(
            LineCollection(list(shapes.vertices[shapes.links]), colors="0.72", linewidths=width, zorder=1)
        )
    shown = slice(None, None, math.ceil(len(shapes.vertices) / _MOST_POINTS))
    points = shapes.vertices[shown]
    total_area = 14_000 if linked else 250_000  # with no edges to show, dots fill the map
    area = float(np.clip(total_area / len(points), 1.0, 70))
    ax.scatter(points[:, 0], points[:, 1], area, colours[shapes.owners[shown]], linewidths=0, rasterized=True, zorder=2)
    return area


def _draw_lines(ax: Axes, shapes: Shapes, colours: np.ndarray) -> None:
    lines = LineCollection(
        np.split(shapes.vertices, shapes.starts[1:-1]),
        colors=colours[shapes.owners],
        linewidths=float(np.clip(70 / shapes.count**0.5, 0.35, 3.5)),
        capstyle="round",
        rasterized=len(shapes.owners) > _MOST_VECTOR_PARTS,
    )
    ax.add_collection(lines)


def _draw_polygons(ax: Axes, shapes: Shapes, colours: np.ndarray) -> None:
    codes = np.full(len(shapes.vertices), Path.LINETO)
    codes[shapes.starts[:-1]] = Path.MOVETO
    places, first_parts = np.unique(shapes.owners, return_index=True)
    cuts = shapes.starts[first_parts[1:]]
    outlines = map(Path, np.split(shapes.vertices, cuts), np.split(codes, cuts))
    areas = PathCollection(
        list(outlines),
        facecolors=colours[places],
        edgecolors="white",
        linewidths=min(0.5, 6 / shapes.count**0.5),
        rasterized=len(shapes.owners) > _MOST_VECTOR_PARTS,
    )
    ax.add_collection(areas, autolim=False)


def _draw_layer(figure: Figure, ax: Axes, shapes: Shapes, layer: Layer, ringed: np.ndarray) -> None:
    if layer.values.shape != (shapes.count,):
        raise InputError(
            f"{layer.name!r} has the shape {layer.values.shape}: give one value for each of the {shapes.count} places."
        )
    scale = layer.scale()
    mapping = ScalarMappable(scale.norm, scale.colours.with_extremes(bad=NO_VALUE))
    colours = mapping.to_rgba(np.ma.masked_invalid(layer.values))
    ring_area = 12.0
    if shapes.kind == "points":
        ring_area = max(1.7 * _draw_points(ax, shapes, colours), ring_area)
    elif shapes.kind == "lines":
        _draw_lines(ax, shapes, colours)
    else:
        _draw_polygons(ax, shapes, colours)
    if len(ringed):
        centres = shapes.centres()[ringed]
        ax.scatter(centres[:, 0], centres[:, 1], ring_area, colours[ringed], edgecolors=INK, linewidths=0.6, zorder=3)
    ax.update_datalim([shapes.vertices.min(axis=0), shapes.vertices.max(axis=0)])
    ax.autoscale_view()
    ax.set_title(plain(layer.name, 100), loc="left", fontsize=13)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    if layer.role != "class":
        _draw_colour_bar(figure, ax, mapping, scale)


def _draw_colour_bar(figure: Figure, ax: Axes, mapping: ScalarMappable, scale: ColourScale) -> None:
    bar = figure.colorbar(mapping, ax=ax, location="bottom", shrink=0.6, aspect=30, pad=0.02)
    bar.outline.set_visible(False)
    if scale.logarithmic:
        positions = np.clip(scale.ticks, scale.low, scale.high)  # rounding may put the outer ticks off the bar
        bar.set_ticks(positions.tolist(), labels=[f"{tick:g}" for tick in scale.ticks])
        bar.minorticks_off()


def _legend_dot(colour: ColorType, label: str, edge: str = "none") -> Line2D:
    return Line2D([], [], linestyle="", marker="o", markerfacecolor=colour, markeredgecolor=edge, label=label)


def plot_map(shapes: Shapes, layers: Sequence[Layer], observed: ArrayLike = ()) -> Figure:
    """Maps side by side: dots on a graph, coloured lines, or a choropleth.

    A picture has too few pixels for more than 30,000 links or 1,500 rings, so beyond those it shows none. Of more
    than 300,000 points it shows a regular sample.

    Args:
        shapes: The places.
        layers: One for each map, with values of shape (places,).
        observed: The positions of the places that have readings, which are marked with a ring. Polygons are not marked
            if most of them have readings.

    Returns:
        The figure.
    """
    width, height = np.ptp(shapes.vertices, axis=0) + 1e-12
    size = (6 * len(layers), 1.5 + 5.4 * np.clip(height / width, 0.35, 1.3))
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    ringed = np.unique(np.asarray(observed, dtype=int))
    if len(ringed) > _MOST_RINGS or (shapes.kind == "polygons" and 2 * len(ringed) > shapes.count):
        ringed = ringed[:0]
    legend = []
    for ax, layer in zip(figure.subplots(1, len(layers), squeeze=False)[0], layers, strict=True):
        _draw_layer(figure, ax, shapes, layer, ringed)
        for code, name in enumerate(layer.classes[:_MOST_LEGEND_CLASSES]):
            legend.append(_legend_dot(layer.scale().colours(code), plain(name)))
    if len(ringed):
        noun = {"points": "nodes", "lines": "edges", "polygons": "areas"}[shapes.kind]
        legend.append(_legend_dot("white", f"observed ({len(ringed):,} of {shapes.count:,} {noun})", INK))
    if legend:
        figure.legend(handles=legend, loc="outside lower center", ncols=min(len(legend), 5), frameon=False)
    return figure


def _per_node(graph: Graph, values: ArrayLike) -> np.ndarray:
    """The values in the order of `graph.nodes`."""
    if isinstance(values, pd.Series | pd.DataFrame):
        lacking = graph.nodes[~graph.nodes.isin(values.index)]
        if len(lacking):
            raise InputError(f"There is no value for the nodes {listing(lacking)}: index the values by node label.")
        values = values.loc[graph.nodes]
    array = np.asarray(values, dtype=float)
    if len(array) != len(graph):
        raise InputError(f"There are {len(array)} values for {len(graph)} nodes: give one for each of graph.nodes.")
    return array


def _plot_on_graph(
    graph: Graph,
    layers: Sequence[Layer],
    observed: Iterable[Hashable] | None,
    coordinates: ArrayLike | None,
    geographic: bool,
) -> Figure:
    if coordinates is not None and hasattr(coordinates, "geom_type"):
        shapes = Shapes.from_geometry(in_node_order(graph, coordinates), geographic=geographic or None)
    else:
        shapes = Shapes.from_graph(graph, coordinates, geographic=geographic)
    return plot_map(shapes, layers, graph.positions([] if observed is None else observed))


def plot_regression(
    graph: object,
    mean: ArrayLike,
    std: ArrayLike,
    observed: Iterable[Hashable] | None = None,
    coordinates: ArrayLike | None = None,
    *,
    name: str = "",
    geographic: bool = False,
) -> Figure:
    """The mean and the standard deviation of every node, side by side.

    Args:
        graph: A `Graph`, or anything that `Graph` accepts.
        mean: Of shape (nodes,), in the order of `graph.nodes`; or a Series indexed by label.
        std: The standard deviations, in the same form.
        observed: The labels of the nodes that have readings, which get a ring.
        coordinates: Of shape (nodes, 2); or a GeoSeries, whose polygons give a choropleth. Rows are in the order of
            `graph.nodes`, unless they are indexed by node label. By default, `layout(graph)`.
        name: What was predicted, for the titles.
        geographic: Whether `coordinates` are longitude and latitude.

    Returns:
        The figure.
    """
    network = as_graph(graph)
    prefix = f"{str(name)[:60]}: " if name else ""
    layers = [
        Layer(f"{prefix}predicted mean", _per_node(network, mean)),
        Layer(f"{prefix}standard deviation", _per_node(network, std), "uncertainty"),
    ]
    return _plot_on_graph(network, layers, observed, coordinates, geographic)


def class_layers(probabilities: np.ndarray, classes: Iterable[Hashable]) -> list[Layer]:
    """The likeliest class and its probability, from `probabilities` of shape (places, classes)."""
    names = [str(label) for label in classes]
    return [
        Layer("predicted class", probabilities.argmax(axis=1).astype(float), "class", names),
        Layer("confidence", probabilities.max(axis=1)),
    ]


def plot_classes(
    graph: object,
    probabilities: ArrayLike,
    classes: Iterable[Hashable],
    observed: Iterable[Hashable] | None = None,
    coordinates: ArrayLike | None = None,
    *,
    geographic: bool = False,
) -> Figure:
    """The likeliest class of every node, beside its probability.

    Args:
        graph: A `Graph`, or anything that `Graph` accepts.
        probabilities: Of shape (nodes, classes), in the order of `graph.nodes`; or a DataFrame indexed by label.
        classes: The names of the columns of `probabilities`.
        observed: The labels of the nodes whose class was given, which get a ring.
        coordinates: As for `plot_regression`.
        geographic: Whether `coordinates` are longitude and latitude.

    Returns:
        The figure.
    """
    network = as_graph(graph)
    layers = class_layers(_per_node(network, probabilities), classes)
    return _plot_on_graph(network, layers, observed, coordinates, geographic)
