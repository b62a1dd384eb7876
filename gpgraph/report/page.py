"""What the page shows, as plain data."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from gpgraph._atomic import replacing
from gpgraph.errors import InputError
from gpgraph.plotting import Layer, Shapes


@dataclass(frozen=True, eq=False)
class Section:
    """A part of the page below the map.

    Attributes:
        title: The heading.
        text: A few sentences on how to read it.
        table: A table, which is shown without its index.
        figure: A Matplotlib figure, which is shown below the table.
        places: For each row of `table`, the position of its place. A click on the row then shows it on the map.
        times: For each row of `table`, the position of its time, in a history.
        mark: How those places are marked on the map: "suspect" with a cross, "next" with the row's number.

    Example:
        >>> Section("Where to measure next", table=pd.DataFrame({"node": ["b"]}), places=[1], mark="next").mark
        'next'
    """

    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | None = None
    places: Sequence[int] = ()
    times: Sequence[int] = ()
    mark: Literal["suspect", "next"] | None = None

    def __post_init__(self) -> None:
        rows = 0 if self.table is None else len(self.table)
        if len(self.places) not in (0, rows) or len(self.times) not in (0, len(self.places)):
            raise InputError(f"The section {self.title!r} has {rows} rows: give one place, and one time, for each.")


@dataclass(frozen=True, eq=False)
class Page:
    """A map that zooms and shows values on hover, above tables and charts. Text is never read as HTML.

    Attributes:
        title: The heading.
        shapes: The places.
        labels: A name for each place.
        layers: What the map can show; it opens on the first. Values have the shape (places,) or (times, places).
        subtitle: A sentence under the heading.
        times: For a history, the times. The page then has a slider, and shows the series of the chosen place.
        sections: What follows the map.
        facts: Pairs of a heading and a text, listed at the end.

    Example:
        >>> import numpy as np
        >>> roads = Shapes.from_segments([[0, 0], [1, 0]], [[1, 0], [1, 1]])
        >>> page = Page("Speeds", roads, ["High St", "Mill Lane"], [Layer("mph", np.array([28.0, 19.5]))])
        >>> page.html().startswith("<!doctype html>")
        True
    """

    title: str
    shapes: Shapes
    labels: Sequence[object] | pd.Index
    layers: Sequence[Layer]
    subtitle: str = ""
    times: pd.Index | None = None
    sections: Sequence[Section] = ()
    facts: Sequence[tuple[str, str]] = ()

    def __post_init__(self) -> None:
        count = self.shapes.count
        if len(self.labels) != count:
            raise InputError(f"There are {len(self.labels):,} labels for {count:,} places: give one for each.")
        if not self.layers or self.layers[0].role in ("lower", "upper"):
            raise InputError("The page has nothing to open on: give a layer of estimates or classes first.")
        shape = (count,) if self.times is None else (len(self.times), count)
        for layer in self.layers:
            if layer.values.shape != shape:
                raise InputError(f"The layer {layer.name!r} has the shape {layer.values.shape}: it must be {shape}.")
        for section in self.sections:
            if not all(0 <= place < count for place in section.places):
                raise InputError(f"The section {section.title!r} names no place: use positions below {count:,}.")

    def html(self) -> str:
        """Build the page.

        Returns:
            The whole file as text, with its data, styles and scripts inside.
        """
        from gpgraph.report.document import document

        return document(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page. A failure leaves an earlier file whole.

        Args:
            path: The file, whose name should end in .html.
        """
        with replacing(path) as scratch:
            scratch.write_text(self.html(), encoding="utf-8", errors="replace")
