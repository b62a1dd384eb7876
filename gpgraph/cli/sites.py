"""The places that a command answers for: the nodes or areas of a graph, or the edges of a network."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

import gpgraph
from gpgraph.cli.joining import Joined
from gpgraph.cli.loading import EdgeData, NodeData
from gpgraph.graphs import Graph, MetricGraph
from gpgraph.io import values
from gpgraph.io.output import needs_geometry

if TYPE_CHECKING:
    from geopandas import GeoSeries

    from gpgraph.plotting import Shapes

_MOST_UNPLACED = 0.5  # if a larger share of the nodes has no coordinates, the map is laid out by the edges instead


@dataclass(frozen=True)
class Sites:
    """A graph or a network, with what the files said about its places.

    Attributes:
        domain: what the model is defined on.
        joined: for a graph, where its nodes are.
        names: in the order of `labels`, what people call each place, or "".
    """

    domain: Graph | MetricGraph
    joined: Joined | None = None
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
        titles = []
        for name, label in zip(names, self.labels, strict=True):
            in_brackets = str(label) if isinstance(label, tuple) else f"({label})"
            titles.append(str(label) if name in ("", str(label)) else f"{name} {in_brackets}")
        return np.array(titles, dtype=object)

    def positions(self, X: pd.DataFrame) -> np.ndarray:
        """Where the place of each row of `X` comes in `labels`."""
        if isinstance(self.domain, Graph):
            return self.domain.positions(X["node"])
        return self.domain.locate(X[["edge"]]).edges

    def adjacency(self) -> "scipy.sparse.csr_array":
        """The weights between places. Edges are neighbours where they share a junction."""
        if isinstance(self.domain, Graph):
            return self.domain.adjacency
        meetings = self.domain.joints.with_ends(self.domain.ends)
        incidence = scipy.sparse.csr_array((np.ones(len(meetings.edges)), (meetings.edges, meetings.nodes)))
        return incidence @ incidence.T

    def geometry(self, output: Path, table: pd.DataFrame) -> "GeoSeries | None":
        """A shape for each row of `table`, if `output` is a GIS format, or is Parquet and a GIS file was read."""
        is_parquet = output.suffix.lower() == ".parquet"
        if isinstance(self.domain, MetricGraph):
            lines = self.domain.geometry if needs_geometry(output) or (is_parquet and self.domain.crs) else None
            return None if lines is None else lines.iloc[self.positions(table)]
        if self.joined is not None and (needs_geometry(output) or (is_parquet and self.joined.geometry is not None)):
            return self.joined.shapes(table["node"])
        return None

    def shapes(self) -> "Shapes":
        """What a map draws. With no coordinates, the places are laid out by their links."""
        if isinstance(self.domain, MetricGraph):
            return _lines(self.domain)
        geometry = None if self.joined is None else self.joined.geometry
        if geometry is not None and (geometry.geom_type.dropna() != "Point").any():
            return gpgraph.plotting.Shapes.from_geometry(geometry)
        found = None if self.joined is None else self.joined.positions
        if found is None or np.isnan(found.points).any(axis=1).mean() > _MOST_UNPLACED:
            return gpgraph.plotting.Shapes.from_graph(self.domain)
        return gpgraph.plotting.Shapes.from_graph(self.domain, found.points, geographic=found.geographic)


def _lines(network: MetricGraph) -> "Shapes":
    if network.lines is not None:
        lines = network.lines.flat
        return gpgraph.plotting.Shapes("lines", len(lines), lines.vertices, lines.offsets, np.arange(len(lines)))
    sources, targets = network.ends.T
    links = scipy.sparse.csr_array(
        (np.ones(len(sources)), (sources, targets)), shape=(network.num_nodes, network.num_nodes)
    )
    junctions = gpgraph.plotting.layout(Graph(links + links.T, weight=None))
    return gpgraph.plotting.Shapes.from_segments(junctions[sources], junctions[targets])


def sites_of(data: NodeData | EdgeData) -> Sites:
    """The places of `data`. If the nodes or the edges have a column called `name`, it gives their names."""
    if isinstance(data, EdgeData):
        attributes = data.network.attributes.rename(columns=lambda column: str(column).lower())
        named = attributes.loc[:, attributes.columns == "name"].astype(object).fillna("").astype(str)
        return Sites(data.network, names=named.iloc[:, 0].to_numpy() if named.shape[1] else None)
    column = data.table.find("name")
    if column is None:
        return Sites(data.graph, data.joined)
    names = data.padded(values.clean_ids(data.table.text(column))).fillna("")
    return Sites(data.graph, data.joined, data.in_graph_order(names[data.once]))
