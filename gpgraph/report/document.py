"""The page as HTML. Every text from the data passes through `escape` here, or through `textContent` in the scripts."""

import base64
import hashlib
import io
import math
import numbers
import warnings
from html import escape
from importlib.resources import files

import pandas as pd
from matplotlib.figure import Figure

from gpgraph.errors import printable
from gpgraph.report.page import Page, Section
from gpgraph.report.payload import first_time_shown, payload

_SCRIPTS = ("data.js", "map.js", "series.js", "page.js")
_WIDE_FIGURE_INCHES = 7  # a wider figure takes a whole row of the page
_WIDE_TABLE_COLUMNS = 7
_PIXELS_PER_INCH = 85  # makes a figure's text as large as the page's

_MAP = """
<section class="card" aria-label="Map">
<div class="bar"><div id="layers" role="group" aria-label="What the map shows"></div>
<form id="search"><input id="find" type="search" placeholder="Find by name" aria-label="Find by name"></form></div>
<div id="view"><canvas id="map" tabindex="0" aria-label="Map. Arrow keys move it; plus and minus zoom."></canvas>
<div id="zoom"><button id="zoom-in" aria-label="Zoom in">+</button>
<button id="zoom-out" aria-label="Zoom out">−</button>
<button id="zoom-all" aria-label="Show the whole map">All</button></div>
<div id="chosen" class="values" hidden></div><div id="tip" class="values" hidden></div>
<p id="status">The map needs JavaScript and a browser from 2023 or later.</p></div>
<div class="bar"><div id="legend"></div><div id="marks"></div></div>
<div id="history" hidden><div class="bar"><button id="play">Play</button>
<input id="time" type="range" min="0" value="0" aria-label="Time"><output id="now"></output></div>
<h3 id="series-title"></h3><canvas id="series"></canvas>
<p>Line: estimate. Band: interval. Dots: readings. Click a place for its series; click the chart to go to a time, scroll
to zoom, and double-click to see it all.</p></div>
</section>
"""


def _asset(name: str) -> str:
    return files("gpgraph.report").joinpath(name).read_text(encoding="utf-8")


def _text(value: object) -> str:
    return escape(printable(value))


def _cell(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, float):
        if math.isnan(value):
            return "–"
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    return _text(value)


def _table(section: Section, table: pd.DataFrame, first_time: int) -> str:
    """A row carries its place and time for `page.js`, with times counted from the first that the page holds."""
    kinds = [' class="number"' if dtype.kind in "iuf" else "" for dtype in table.dtypes]
    head = "".join(f"<th{kind}>{_text(name)}</th>" for kind, name in zip(kinds, table.columns, strict=True))
    rows = []
    for row, values in enumerate(table.itertuples(index=False)):
        link = f' tabindex="0" data-place="{int(section.places[row])}"' if len(section.places) else ""
        if len(section.times):
            link += f' data-time="{int(section.times[row]) - first_time}"'
        cells = "".join(f"<td{kind}>{_cell(value)}</td>" for kind, value in zip(kinds, values, strict=True))
        rows.append(f"<tr{link}>{cells}</tr>")
    mark = f' data-mark="{escape(section.mark)}"' if section.mark else ""
    return f'<div class="rows"><table{mark}><thead><tr>{head}</tr></thead><tbody>{"".join(rows)}</tbody></table></div>'


def _image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="png", dpi=180)
    source = base64.b64encode(picture.getvalue()).decode()
    width = round(_PIXELS_PER_INCH * figure.get_figwidth())
    return f'<img alt="{_text(description)}" width="{width}" src="data:image/png;base64,{source}">'


def _section(section: Section, first_time: int) -> str:
    parts = [f"<h2>{_text(section.title)}</h2><p>{_text(section.text)}</p>"]
    wide = False
    if section.table is not None and len(section.table):
        parts.append(_table(section, section.table, first_time))
        wide = section.table.shape[1] > _WIDE_TABLE_COLUMNS
    if section.figure is not None:
        parts.append(_image(section.figure, section.title))
        wide = wide or section.figure.get_figwidth() > _WIDE_FIGURE_INCHES
    return f'<section class="card{" wide" if wide else ""}">{"".join(parts)}</section>'


def _facts(page: Page) -> str:
    if not page.facts:
        return ""
    pairs = "".join(f"<dt>{_text(heading)}</dt><dd>{_text(text)}</dd>" for heading, text in page.facts)
    return f'<section class="card wide"><h2>About this run</h2><dl>{pairs}</dl></section>'


def document(page: Page) -> str:
    """The whole file. Its content security policy lets only its own script run, and lets nothing be fetched."""
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    first_time = first_time_shown(page)
    subtitle = page.subtitle
    if page.times is not None and first_time:
        shown = len(page.times) - first_time
        subtitle += f" To stay small, this page holds only the last {shown:,} of {len(page.times):,} times."
    sections = "\n".join(_section(section, first_time) for section in page.sections)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<title>{_text(page.title)}</title><style>{_asset("page.css")}</style></head>
<body><header><h1>{_text(page.title)}</h1><p>{_text(subtitle)}</p></header>
<main>{_MAP}<div class="sections">{sections}{_facts(page)}</div></main>
<footer>Made with gpgraph.</footer>
<script id="data" type="application/json">{payload(page)}</script>
<script>{script}</script></body></html>
"""
