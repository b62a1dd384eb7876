"""Reading the files that users have, and writing results. Only `read_graph` is public; the rest serves the commands.

Every file passes through the same steps, and docs/files.md states their rules.

1. Parse. `text` unpacks and decodes it (with `hints` from the job's other files), and a parser in `formats` gives a
   `table.Table` of typed `cells` or an `edges.EdgeList`. `graphs` picks the parser of a graph file, and `layout` and
   `units` find where a table's data begin.
2. Choose columns. `edge_tables` finds the ends of the edges, `matching` the ids that two files share, `subjects`
   whether readings are on nodes or on edges, and `readings` whether a table over time is wide or long.
3. Interpret cells. `values` gives ids, numbers and classes, and `placeholders` notes numbers that may mark gaps.
   `times` gives times, with `spellings` and `zones`. `coordinates` and `networks` give places.

At any step, a file that can be read in two ways raises an `InputError` that names the flag to settle it, and an
assumption is reported by `text.note`. `stream` applies the steps to one line at a time, and `output` writes tables.
"""

from gpgraph.io.graphs import read_graph

__all__ = ["read_graph"]
