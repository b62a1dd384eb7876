"""GraphML, by its specification, with the habits of igraph, yEd, Gephi and OSMnx."""

import io
import re
from collections import defaultdict
from xml.etree.ElementTree import Element, ParseError, iterparse

from gpgraph.errors import InputError
from gpgraph.io import text
from gpgraph.io.edges import EdgeList, Markup, from_markup
from gpgraph.io.text import FileOptions

_DECLARATION = re.compile(rb"\s*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w.-]+)""")
_POSITIONAL = re.compile(r"n\d+(?:::n\d+)*")  # the ids that igraph and yEd make up


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


class _Reader:
    """Collects elements as each one ends, so that a large file need not be held as a tree."""

    def __init__(self, path: object) -> None:
        self.path = path
        self.markup = Markup()
        self.key_names: dict[str, str] = {}
        self.defaults: dict[str, dict[str, str]] = defaultdict(dict)  # by the kind of element that they are for
        self.open_graphs: list[Element] = []
        self.groups: set[str] = set()  # the nodes that have a graph inside them
        self.outermost: list[Element] = []  # the graphs that are inside no other

    def start(self, element: Element) -> None:
        if _name(element) == "graph":
            if not self.open_graphs:
                self.outermost.append(element)
            self.open_graphs.append(element)

    def end(self, element: Element) -> None:
        kind = _name(element)
        if kind == "key":
            self._key(element)
        elif kind == "graph":
            self.open_graphs.pop()
        elif kind == "hyperedge":
            raise InputError(f"{self.path} has hyperedges, which join more than two nodes: export plain edges.")
        elif kind in ("node", "edge") and self.open_graphs and len(self.outermost) == 1:
            (self._node if kind == "node" else self._edge)(element)
            element.clear()

    def _key(self, element: Element) -> None:
        name = element.get("attr.name") or element.get("id", "")
        self.key_names[element.get("id", "")] = name
        for default in element:
            if _name(default) == "default" and default.text:
                self.defaults[element.get("for", "all")][name] = default.text

    def data(self, element: Element) -> dict[str, str]:
        """An element's attributes by name, with the defaults for those that it lacks."""
        found = self.defaults["all"] | self.defaults[_name(element)]
        for child in element:
            key = child.get("key")
            if key is not None and child.text is not None and not len(child):
                found[self.key_names.get(key, key)] = child.text
        return found

    def _node(self, element: Element) -> None:
        found = self.data(element)
        # yEd keeps a node's label and position in its drawing.
        for drawn in (part for child in element if len(child) and _name(child) == "data" for part in child.iter()):
            if _name(drawn) == "NodeLabel" and (drawn.text or "").strip():
                found.setdefault("label", drawn.text or "")
            elif _name(drawn) == "Geometry":
                found.setdefault("x", drawn.get("x", ""))
                found.setdefault("y", drawn.get("y", ""))
        if any(_name(child) == "graph" for child in element):
            self.groups.add(element.get("id", ""))
        self.markup.ids.append(element.get("id", ""))
        self.markup.nodes.append(found)

    def _edge(self, element: Element) -> None:
        usually = self.open_graphs[-1].get("edgedefault") == "directed"
        directed = element.get("directed", str(usually)).lower() in ("true", "1")
        self.markup.ends.append((element.get("source", ""), element.get("target", "")))
        self.markup.edges.append({"id": element.get("id", "")} | self.data(element))
        self.markup.both_ways.append(not directed)

    def settle_nodes(self) -> None:
        """Drop the groups that no edge touches, which are only boxes in a drawing, and add ends that are not listed."""
        markup = self.markup
        ends = dict.fromkeys(end for pair in markup.ends for end in pair)
        kept = [k for k, name in enumerate(markup.ids) if name in ends or name not in self.groups]
        listed = set(markup.ids)
        unlisted = [end for end in ends if end not in listed]
        markup.ids = [markup.ids[k] for k in kept] + unlisted
        markup.nodes = [*(markup.nodes[k] for k in kept), *({} for _ in unlisted)]


def read_graphml(data: bytes, path: object, options: FileOptions) -> EdgeList:
    """The first graph of a GraphML file, with any graphs nested in it.

    Args:
        data: the file's content.
        path: for messages.
        options: what the user has said about it.

    Returns:
        Its edges. Where the ids are made up (n0, n1, ...), `name` or `label` names the nodes.
    """
    declared = _ENCODING.match(data)
    encoding = declared[1].decode() if declared else options.encoding
    data = _DECLARATION.sub(b"", text.to_utf8(data, path, encoding, hints=options.hints), count=1)
    if b"<!ENTITY" in data:
        raise InputError(f"{path} declares XML entities, which are not read: export it again without them.")
    reader = _Reader(path)
    try:
        for event, element in iterparse(io.BytesIO(data), ("start", "end")):
            if not element.tag.endswith("data"):  # most elements are, and their parents read them
                (reader.start if event == "start" else reader.end)(element)
    except (ParseError, LookupError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not a valid GraphML file ({error}): export it again.") from None
    if not reader.outermost:
        raise InputError(f"{path} is not a valid GraphML file, as it has no graph: export it again.")
    if len(reader.outermost) > 1:
        text.note(f"{path} has {len(reader.outermost)} graphs; only the first was read.")
    reader.settle_nodes()
    graph = reader.outermost[0]
    by_a_tool = graph.get("id") is not None or "v_name" in reader.key_names  # networkx writes the user's own ids
    made_up = by_a_tool and all(_POSITIONAL.fullmatch(name) for name in reader.markup.ids)
    edges = from_markup(path, options, reader.markup, ("name", "_nx_name", "label") if made_up else ())
    edges.crs = reader.data(graph).get("crs")
    return edges
