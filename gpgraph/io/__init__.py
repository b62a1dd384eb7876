"""Files as people save them in, tables out. Only `read_graph` is public; the rest serves the commands."""

from gpgraph.io.graphs import read_graph

__all__ = ["read_graph"]
