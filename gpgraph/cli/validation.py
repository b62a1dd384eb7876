"""Kept for `series.py`."""

from gpgraph.cli.parallel import in_parallel as in_parallel
