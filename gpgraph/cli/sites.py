"""The places that a command answers for: the nodes or areas of a graph, or the edges of a network."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

import gpgraph
from gpgraph.cli.loading import NodeData
from gpgraph.graphs import Graph
from gpgraph.io import values

if TYPE_CHECKING:
    from geopandas import GeoSeries

    from gpgraph.graphs.metric import MetricGraph
    from gpgraph.plotting import Shapes


@dataclass(frozen=True)
class Sites:
    """A graph or a network, with what the files said about its looks. Arrays are in the order of `labels`.

    Attributes:
        domain: what the model is defined on.
        geometry: a shape for each node.
        coordinates: of shape (nodes, 2).
        geographic: whether those are longitude and latitude.
        names: what people call each place, or "", where the label is only a code.
    """

    domain: "Graph | MetricGraph"
    geometry: "GeoSeries | None" = None
    coordinates: np.ndarray | None = None
    geographic: bool = False
    names: np.ndarray | None = None

    @property
    def noun(self) -> str:
        """The column that holds the labels: "node" or "edge"."""
        return "node" if isinstance(self.domain, Graph) else "edge"

    @property
    def labels(self) -> pd.Index:
        """One for each place."""
        return self.domain.nodes if isinstance(self.domain, Graph) else self.domain.edges

    @property
    def titles(self) -> np.ndarray:
        """Each label as text, after its name if it has one."""
        names = [""] * len(self.labels) if self.names is None else self.names
        pairs = zip(names, map(str, self.labels), strict=True)
        return np.array([label if name in ("", label) else f"{name} ({label})" for name, label in pairs], dtype=object)

    def positions(self, X: pd.DataFrame) -> np.ndarray:
        """Where the place of each row of `X` comes in `labels`."""
        if isinstance(self.domain, Graph):
            return self.domain.positions(X["node"])
        return self.domain.locate(X[["edge"]]).edges

    def adjacency(self) -> sp.csr_array:
        """The weights between places. Edges are neighbours where they share a junction."""
        if isinstance(self.domain, Graph):
            return self.domain.adjacency
        ends = self.domain.ends
        edges = np.repeat(np.arange(len(ends)), 2)
        incidence = sp.csr_array((np.ones(ends.size), (edges, ends.ravel())))
        return incidence @ incidence.T

    def shapes(self) -> "Shapes":
        """What a map draws. With no coordinates, the places are laid out by their links."""
        Shapes = gpgraph.plotting.Shapes
        if not isinstance(self.domain, Graph):
            return self._lines(self.domain)
        if self.geometry is not None and (self.geometry.geom_type.dropna() != "Point").any():
            return Shapes.from_geometry(self.geometry)
        return Shapes.from_graph(self.domain, self.coordinates, geographic=self.geographic)

    @staticmethod
    def _lines(network: "MetricGraph") -> "Shapes":
        Shapes = gpgraph.plotting.Shapes
        if network.lines is not None:
            lines = network.lines.flat
            return Shapes("lines", len(lines), lines.vertices, lines.offsets, np.arange(len(lines)))
        sources, targets = network.ends.T
        links = sp.csr_array((np.ones(len(sources)), (sources, targets)), shape=(network.num_nodes,) * 2)
        junctions = gpgraph.plotting.layout(Graph(links + links.T, weight=None))
        return Shapes.from_segments(junctions[sources], junctions[targets])


def sites_of(data: NodeData) -> Sites:
    """With the names in a column called `name`, if the table has one."""
    column = data.table.find("name")
    names = None
    if column is not None:
        names = data.in_graph_order(data.padded(values.clean_ids(data.table.cells[column])).fillna("")[data.once])
    return Sites(data.graph, getattr(data, "geometry", None), data.coordinates, data.geographic, names)
