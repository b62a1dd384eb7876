"""GML (Himsolt, 1997): nested lists of keys and values."""

import html
import re
from typing import TypeAlias

from gpgraph.errors import InputError
from gpgraph.io.edges import EdgeList, Markup, from_markup
from gpgraph.io.text import FileOptions

Items: TypeAlias = list[tuple[str, "str | Items"]]

_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")
_MOST_DEPTH = 100


def _parse(content: str, path: object) -> Items:
    outermost: Items = []
    open_lists = [outermost]
    key = None
    for match in _TOKEN.finditer(content):
        token = match[0]
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(open_lists) > 1:
            open_lists.pop()
        elif key is None and _KEY.fullmatch(token):
            key = token
        elif key is not None and token == "[" and len(open_lists) < _MOST_DEPTH:
            inner: Items = []
            open_lists[-1].append((key, inner))
            open_lists.append(inner)
            key = None
        elif key is not None and token not in ("[", "]", '"'):
            value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token[1:-1]) if token[0] == '"' else token
            open_lists[-1].append((key, value))
            key = None
        else:
            line = content.count("\n", 0, match.start()) + 1
            raise InputError(f"{path}, line {line}: {token[:20]!r} is out of place in GML; export it again.")
    if key is not None or len(open_lists) > 1:
        raise InputError(f"{path} is not a valid GML file, as it ends too soon: export it again.")
    return outermost


def _scalars(items: Items) -> dict[str, str]:
    return {key: value for key, value in items if isinstance(value, str)}


def _lists(items: Items, wanted: str) -> list[Items]:
    return [value for key, value in items if key == wanted and isinstance(value, list)]


def read_gml(content: str, path: object, options: FileOptions) -> EdgeList:
    """The first graph of a GML file.

    Args:
        content: the file's text.
        path: for messages.
        options: what the user has said about it.

    Returns:
        Its edges. `label` names the nodes, or for igraph `name`; failing those, `id` does. An edge's `value` is its
        weight if it has no other, as Gephi writes it.
    """
    document = _parse(content, path)
    graphs = _lists(document, "graph")
    if not graphs:
        raise InputError(f"{path} is not a valid GML file, as it has no graph: export it again.")
    settings = _scalars(graphs[0])
    markup = Markup()
    for items in _lists(graphs[0], "node"):
        drawn = {key: value for each in _lists(items, "graphics") for key, value in _scalars(each).items()}
        node = {key: drawn[key] for key in ("x", "y") if key in drawn} | _scalars(items)
        markup.ids.append(node.pop("id", ""))
        markup.nodes.append(node)
    for items in _lists(graphs[0], "edge"):
        edge = _scalars(items)
        markup.ends.append((edge.pop("source", ""), edge.pop("target", "")))
        markup.both_ways.append(edge.pop("directed", settings.get("directed", "0")) == "0")
        markup.edges.append(edge)
    by_igraph = "igraph" in _scalars(document).get("Creator", "")
    edges = from_markup(path, options, markup, ("name", "igraphnxname", "label") if by_igraph else ("label", "name"))
    if "value" in edges.table.cells and edges.table.text("value").str.fullmatch(r"[\d.eE+-]*").all():
        edges.weights_in = "value"
    edges.crs = settings.get("crs")
    return edges
