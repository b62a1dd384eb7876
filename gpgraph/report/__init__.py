"""One HTML file that shows a result to someone who has only a browser. It needs no network."""

from gpgraph.report.page import Page, Section

__all__ = ["Page", "Section"]
