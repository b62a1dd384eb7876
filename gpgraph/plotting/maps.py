"""Predictions drawn on the graph."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.sparse.csgraph import dijkstra

from gpgraph.errors import InputError
from gpgraph.graphs import Graph
from gpgraph.graphs.graph import as_graph
from gpgraph.plotting.charts import INK, plain

_MOST_EDGES, _MOST_NODES, _MOST_RINGS = 30_000, 300_000, 1500
_DOUBT = ListedColormap(colormaps["magma_r"](np.linspace(0.12, 0.9, 256)))  # without the end that vanishes on white


def layout(graph: Any) -> np.ndarray:
    """(nodes, 2) positions that keep hop distances roughly true, by pivot MDS (Brandes and Pich, 2006). Linear time."""
    graph, rng = as_graph(graph), np.random.default_rng(0)
    points, sizes = rng.normal(0, 0.25, (len(graph), 2)), np.bincount(graph.components)
    order = np.argsort(-sizes, kind="stable")
    for component in order[:50][sizes[order[:50]] > 2]:
        members = np.flatnonzero(graph.components == component)
        links, hops = graph.adjacency[members][:, members], [rng.random(len(members))]
        for _ in range(min(20, len(members))):
            hops.append(dijkstra(links, indices=int(np.argmax(np.min(hops[len(hops) > 1 :], axis=0))), unweighted=True))
        squares = np.square(hops[1:]).T
        squares = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
        flat = squares @ np.linalg.eigh(squares.T @ squares)[1][:, :-3:-1]
        points[members] += flat * (len(members) ** 0.5 / np.ptp(flat, axis=0).max())
    widths = sizes[order] ** 0.5 + 1  # components go on shelves, largest first
    shelf = max(widths[0], np.sqrt((widths**2).sum())) * 1.3
    corners, x, y, height = np.empty((len(sizes), 2)), 0.0, 0.0, widths[0]
    for component, width in zip(order, widths, strict=True):
        if x + width > shelf:
            x, y, height = 0.0, y - height, width
        corners[component], x = (x + width / 2, y - width / 2), x + width
    return points + corners[graph.components]


class _Map:
    """Two panels over the same nodes."""

    def __init__(self, graph: Graph, observed: Any, coordinates: Any, geographic: bool) -> None:
        self.points = layout(graph) if coordinates is None else np.array(coordinates, dtype=float)
        if self.points.shape != (len(graph), 2):
            raise InputError(f"coordinates must have the shape ({len(graph)}, 2), not {self.points.shape}.")
        if geographic and coordinates is not None:
            self.points[:, 0] *= np.cos(np.radians(np.nanmean(self.points[:, 1])))
        span = np.nanmax(self.points, axis=0) - np.nanmin(self.points, axis=0) + 1e-12
        self.figure = Figure(
            figsize=(12, 1.5 + 5.4 * np.clip(span[1] / span[0], 0.35, 1.3)), dpi=150, layout="constrained"
        )
        self.axes, self.graph = self.figure.subplots(1, 2), graph
        self.marked = graph.positions([] if observed is None else observed)
        self.shown = np.arange(0, len(graph), -(-len(graph) // _MOST_NODES))
        area = 14_000 if graph.adjacency.nnz <= 2 * _MOST_EDGES else 250_000  # with no edges to show, dots fill the map
        self.size = float(np.clip(area / len(self.shown), 1.0, 70))

    def panel(self, side: int, title: str, values: np.ndarray, **colours: Any) -> Any:
        ax, edges = self.axes[side], sp.triu(self.graph.adjacency, format="coo")
        if edges.nnz <= _MOST_EDGES:
            lines = np.stack([self.points[edges.row], self.points[edges.col]], axis=1)
            ax.add_collection(
                LineCollection(list(lines), colors="0.72", linewidths=min(0.8, 30 / (edges.nnz + 1) ** 0.5), zorder=1)
            )
        dots = ax.scatter(
            *self.points[self.shown].T,
            self.size,
            values[self.shown],
            linewidths=0,
            rasterized=True,
            zorder=2,
            **colours,
        )
        if 0 < len(self.marked) <= _MOST_RINGS:
            size = max(1.7 * self.size, 12)
            ax.scatter(
                *self.points[self.marked].T,
                size,
                values[self.marked],
                edgecolors=INK,
                linewidths=0.6,
                zorder=3,
                **colours,
            )
        ax.set_title(title, loc="left", fontsize=13)
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_axis_off()
        return dots

    def graded(self, side: int, title: str, values: np.ndarray, cmap: Any) -> None:
        low, high = np.quantile(values, [0.005, 0.995] if len(values) > 2000 else [0, 1])
        dots = self.panel(side, title, values, cmap=cmap, norm=Normalize(low, high))
        bar = self.figure.colorbar(dots, ax=self.axes[side], location="bottom", shrink=0.6, aspect=30, pad=0.02)
        bar.outline.set_visible(False)

    def finish(self, handles: list[Any]) -> Figure:
        if 0 < len(self.marked) <= _MOST_RINGS:
            handles = [
                *handles,
                _dot("white", f"observed ({len(np.unique(self.marked)):,} of {len(self.graph):,} nodes)", INK),
            ]
        if handles:
            self.figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 5), frameon=False)
        return self.figure


def _dot(colour: Any, label: str, edge: str = "none") -> Line2D:
    return Line2D([], [], linestyle="", marker="o", markerfacecolor=colour, markeredgecolor=edge, label=label)


def _per_node(graph: Graph, values: Any) -> np.ndarray:
    array = np.asarray(values.loc[graph.nodes] if isinstance(values, pd.Series | pd.DataFrame) else values, dtype=float)
    if len(array) != len(graph):
        raise InputError(f"There are {len(array)} values for {len(graph)} nodes: give one for each of graph.nodes.")
    return array


def plot_regression(
    graph: Any,
    mean: Any,
    std: Any,
    observed: Any = None,
    coordinates: Any = None,
    *,
    name: str = "",
    geographic: bool = False,
) -> Figure:
    """The mean and the standard deviation of every node, side by side, with the `observed` labels ringed.

    `coordinates` is (nodes, 2), as (longitude, latitude) if `geographic`; by default, `layout(graph)`. Edges are left
    out above 30,000, rings above 1,500, and nodes are thinned above 300,000.
    """
    graph = as_graph(graph)
    picture, prefix = _Map(graph, observed, coordinates, geographic), f"{plain(name)}: " if name else ""
    picture.graded(0, f"{prefix}predicted mean", _per_node(graph, mean), "viridis")
    picture.graded(1, f"{prefix}standard deviation", _per_node(graph, std), _DOUBT)
    return picture.finish([])


def plot_classes(
    graph: Any,
    probabilities: Any,
    classes: Any,
    observed: Any = None,
    coordinates: Any = None,
    *,
    geographic: bool = False,
) -> Figure:
    """The likeliest class of every node beside its probability. Other arguments are as for `plot_regression`."""
    graph = as_graph(graph)
    picture, table = _Map(graph, observed, coordinates, geographic), _per_node(graph, probabilities)
    count = len(classes)
    colours = colormaps["tab10" if count <= 10 else "tab20"](np.arange(count) % 20)
    picture.panel(0, "predicted class", colours[table.argmax(axis=1)])
    picture.graded(1, "confidence", table.max(axis=1), "viridis")
    return picture.finish([_dot(colour, plain(label)) for colour, label in zip(colours, classes, strict=True)][:20])
