"""Graph files: which format one is in, and `read_graph`."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from gpgraph.errors import InputError, check_choice
from gpgraph.graphs import Graph
from gpgraph.io import text, values
from gpgraph.io.edge_tables import read_edge_table
from gpgraph.io.edges import EdgeList, weigh
from gpgraph.io.formats import neighbours
from gpgraph.io.formats.epanet import read_epanet
from gpgraph.io.formats.gis import gis_format
from gpgraph.io.formats.gml import read_gml
from gpgraph.io.formats.graphml import read_graphml
from gpgraph.io.formats.matrix_market import read_matrix_market
from gpgraph.io.table import Table
from gpgraph.io.text import FileOptions

_HEAD_BYTES = 2**16
_COMMENTS = r"(?:\s*+#[^\n]*+)*+\s*+"
# A format is known by how its text starts, or failing that by its suffix. Its usual suffix, if any, is its name here.
_SIGNATURES = {
    ".mtx": r"(?i)\s*%%MatrixMarket",
    ".graphml": r"\s*<(?s:.*?)<?graphml[\s>]",
    ".gml": _COMMENTS + r'(?:\w+\s+(?:"[^"]*"|[\w.]+)\s+){0,5}graph\s*\[',
    ".gwt": r"0 \d+ \S+ \S+ *\n\S+ +\S+ +\S+ *\n",
    ".gal": r"0 \d+ \S+ \S+ *\n\S+ +\d+ *\n",
    "winbugs": r"""(?s).*?\b(?:num|adj)["'`]?\s*(?:=|<-)\s*c\s*\(""",
    "inla": _COMMENTS + r"\d+[ \t]*\n\s*\d+\s+\d+\s",
    "dicts": _COMMENTS + r"[^\n{]+[ \t,;|]\{(?:'[^\n]*)?\}[ \t]*(?:\n|$)",
    ".inp": r"(?is)(?:\s*+;[^\n]*+)*+\s*\[(?:TITLE|JUNCTIONS|OPTIONS)\]",
}
# The content of these may look like another's, or like a table, so their suffix decides.
_BY_SUFFIX = (".gal", ".gwt", ".kwt", ".adjlist")
_TEXT_PARSERS: dict[str, Callable[[str, object, FileOptions], EdgeList | None]] = {
    ".gml": read_gml,
    ".gal": neighbours.read_gal,
    ".gwt": neighbours.read_gwt,
    ".kwt": partial(neighbours.read_gwt, are_distances=False),
    ".adjlist": neighbours.read_adjacency_list,
    "winbugs": neighbours.read_winbugs,
    "inla": neighbours.read_inla,
    "dicts": neighbours.read_edge_dicts,
}
# These formats are refused by name, since they would otherwise pass for a badly formed table.
_UNREAD = {
    "Pajek": r"(?i)(?:\s*+%[^\n]*+)*+\s*\*(?:vertices|network)",
    "XML, but not GraphML": r"\s*<(?:\?xml|!DOCTYPE|gexf|html|kml|osm)",
    "DOT": r"(?s)\s*(?:/\*.*?\*/\s*)?(?:strict\s+)?(?:di)?graph\b[^\n,]*\{",
    "JSON, but not GeoJSON": r'(?s)\s*(?:\[\s*)?\{\s*"\w+"\s*:',
}


def _format_of(data: bytes, path: object) -> str | None:
    """A key of `_SIGNATURES` or one of `_BY_SUFFIX`; None for a table."""
    head = data[:_HEAD_BYTES].decode(text.wide_encoding(data) or "utf-8-sig", "replace").replace("\r\n", "\n")
    suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", str(path).lower())).suffix
    if "\0" in head[: text.SNIFFED_BYTES] or gis_format(data) == "GeoJSON":
        return None
    if suffix in _BY_SUFFIX:
        return suffix
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    unread = ["LGL"] if suffix == ".lgl" else [name for name, start in _UNREAD.items() if re.match(start, head)]
    if unread:
        raise InputError(f"{path} is {unread[0]}, which is not read: export it as GraphML or as a table of edges.")
    return suffix if suffix in _SIGNATURES else None


def open_graph(
    path: object, options: FileOptions, known: pd.Index | None = None, taken: tuple[str | None, ...] = ()
) -> EdgeList | Table:
    """Parse a graph file in any format.

    Args:
        path: the file.
        options: what the user has said about it.
        known: the distinct ids of the job's other file. They help to find a table's header and ends.
        taken: the columns that the user has named as weights or distances.

    Returns:
        Its edges; or for a file of lines whose junctions have no ids, its table.
    """
    options = replace(options, layer=options.layer or "edges")  # as OSMnx calls it
    data = text.read_bytes(path)
    edges: EdgeList | Table | None = _from_graph_format(data, path, options)
    if edges is None:
        edges = read_edge_table(path, data, options, pd.Index([], dtype=str) if known is None else known, taken)
    if isinstance(edges, EdgeList) and not len(edges.namings[0].ids):
        raise InputError(f"{path} has no nodes and no edges: export it again.")
    return edges


def _from_graph_format(data: bytes, path: object, options: FileOptions) -> EdgeList | None:
    """The edges of a file in a format made for graphs; None for a table."""
    kind = _format_of(data, path)
    if kind is None:
        return None
    if kind == ".graphml":  # XML declares its own encoding
        return read_graphml(data, path, options)
    data = text.to_utf8(data, path, options.encoding, hints=options.hints)
    if kind == ".mtx":
        return read_matrix_market(data, path, options)
    if kind == ".inp":
        return read_epanet(data, path, options)
    return _TEXT_PARSERS[kind](data.decode(), path, options)


def with_nodes(opened: EdgeList | Table) -> EdgeList:
    """The edges of a file, for a job whose readings are on nodes."""
    if isinstance(opened, Table):
        raise InputError(
            f"{opened.path} holds lines whose junctions have no ids: name their columns with --ends, or give "
            "regress readings by edge or by coordinates (in Python, use MetricGraph)."
        )
    return opened


def read_graph(
    path: str | os.PathLike[str],
    weight: str | None = "auto",
    directed: bool = False,
    *,
    distance: str | None = None,
    ends: tuple[str, str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    contiguity: str = "queen",
    layer: str | None = None,
) -> Graph:
    """Read a graph from a file, which may be compressed.

    The file may be an edge table or a square matrix (delimited text, xlsx or Parquet); GraphML, GML, Matrix Market,
    GAL, GWT, an INLA or WinBUGS adjacency file, networkx's lists, or an EPANET network; or polygons in a shapefile,
    GeoJSON, GeoPackage or GeoParquet file.

    The rules are those of the commands, and so are the messages. Where one suggests a flag, pass the argument of that
    name: `--distance km` is `distance="km"`, `--weight none` is `weight=None`, and `--no-header` is `header=False`.

    Args:
        path: the file.
        weight: the column of weights; "auto" finds it by its name, and None makes the graph unweighted.
        directed: keep the directions of a format that does not say whether it has any.
        distance: a column of distances instead, which become the weights 1 / distance. Of parallel edges the
            shortest counts.
        ends: the two columns that an edge joins, if the table does not show them.
        encoding: the code page of a file that is not Unicode, such as "cp1251". By default it is guessed.
        delimiter: what separates the cells: one character, or "tab" or "space". By default it is detected.
        decimal: the decimal mark, "." or ",". By default the numbers must show it.
        header: whether an edge table's first row holds names. By default the row must show it.
        contiguity: for polygons, "queen" joins those that share a point and "rook" those that share a border.
        layer: the layer to read, in a GeoPackage or archive that has several.

    Returns:
        The graph. Its labels are integers if every id is written as one, and text otherwise. The rows of a matrix
        with no labels are numbered from 0.

    Raises:
        InputError: if the file is malformed, or can be read in more than one way.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("contiguity", contiguity, ("queen", "rook"))
    columns = None if ends is None else ",".join(map(str, ends))
    options = FileOptions(encoding, delimiter, decimal, header=header, ends=columns, layer=layer, contiguity=contiguity)
    edges = with_nodes(open_graph(path, options, taken=(weight, distance)))
    labels = edges.namings[0].ids
    return Graph(weigh(edges, labels, weight, distance), values.typed(labels), directed=edges.is_directed(directed))
