"""The `gpgraph` command. Flags and configs become one job object, which is then run."""

from gpgraph.cli.app import main

__all__ = ["main"]
