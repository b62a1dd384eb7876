"""A job's results: files that appear together or not at all, and the closing summary."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import pandas as pd

from gpgraph._atomic import replacing
from gpgraph.cli.checks import check_paths
from gpgraph.cli.jobs import INPUTS, Demo, Job
from gpgraph.errors import GPGraphWarning, InputError, printable
from gpgraph.io.output import write_csv, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpgraph.cli.sites import Sites
    from gpgraph.report import Page

_MOST_NOTES = 200  # remembered, so that an endless stream cannot fill the memory
_HEADING_WIDTH = 13


class Report:
    """Collects a job's summary, and writes its files under scratch names until the job has succeeded."""

    def __init__(self, job: Job, staged: ExitStack) -> None:
        self.job = job
        self.lines: list[tuple[str, str]] = []
        self.notes: list[str] = []
        self.written: list[Path] = []
        self.used_stdout = False
        self._facts: list[tuple[str, str]] = []
        self._staged = staged

    def say(self, heading: str, text: object, page: bool = True) -> None:
        """Add a line to the summary, and to the page. Give `page=False` if the page has its own section on this."""
        self.lines.append((heading, str(text)))
        if page:
            self._facts.append((heading, str(text)))

    def note(self, message: object, *_: object, **__: object) -> None:
        """Print a warning at once, and only once. This stands in for `warnings.showwarning`."""
        text = printable(message)
        if text in self.notes:
            return
        if len(self.notes) < _MOST_NOTES:
            self.notes.append(text)
        print(f"Note: {text}", file=sys.stderr, flush=True)

    def scores(self, heading: str, table: pd.DataFrame) -> None:
        """Add a table to the summary."""
        self.say(heading, table.to_string(float_format="{:.4g}".format, na_rep="-"), page=False)

    def file(self, path: Path | None, write: Callable[[Path], object]) -> None:
        """Write now, under a scratch name that replaces `path` when the whole job has succeeded."""
        if path is None:
            return
        try:
            write(self._staged.enter_context(replacing(path)))
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(
                f"{path} cannot be written ({error.strerror or error}): free some space, or write elsewhere."
            ) from None
        self.written.append(path)

    def picture(self, path: Path | None, draw: "Callable[[], Figure]") -> None:
        """Draw and write a picture, if there is a `path` for it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.file(path, lambda scratch: draw().savefig(scratch))

    def page(self, page: "Page") -> None:
        """Write --report, with the summary and the notes so far at its end. Files are named without their folders."""
        facts = [*self._facts, *(("Note", text) for text in self.notes)]
        for path in self.job.paths(INPUTS).values():
            facts = [(heading, text.replace(str(path), path.name)) for heading, text in facts]
        self.file(getattr(self.job, "report", None), replace(page, facts=facts).save)

    def table(self, frame: pd.DataFrame, sites: "Sites | None" = None) -> None:
        """Write the main result. It goes last, so that standard output gets nothing from a job that fails."""
        if self.job.output is None:
            write_csv(frame, self.stdout())
            return
        geometry = None if sites is None else sites.geometry(self.job.output, frame)
        self.file(self.job.output, lambda scratch: write_table(frame, scratch, geometry))

    def stdout(self) -> TextIO:
        """Standard output, for results. The summary then goes to standard error."""
        self.used_stdout = True
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        return sys.stdout

    def print_summary(self) -> None:
        """Print on standard output, or on standard error if the results went to standard output or a pipe."""
        sys.stdout.flush()
        to_a_pipe = self.used_stdout or not all(path.is_file() for path in self.written)
        stream = sys.stderr if to_a_pipe else sys.stdout
        encoding = stream.encoding or "utf-8"
        for heading, text in self.lines:
            line = f"{heading + ':':<{_HEADING_WIDTH}}{printable(text)}".replace("\n", "\n" + " " * _HEADING_WIDTH)
            print(line.encode(encoding, "replace").decode(encoding), file=stream)


@contextmanager
def reporting(job: Job) -> Iterator[Report]:
    """Notes go to standard error as they arise. The files appear, and the summary follows, if the block succeeds."""
    started = time.perf_counter()
    if not isinstance(job, Demo):  # the demo makes its folder first
        check_paths(job)
    with warnings.catch_warnings(), ExitStack() as staged:
        report = Report(job, staged)
        warnings.simplefilter("always", GPGraphWarning)
        warnings.showwarning = report.note
        yield report
    if report.written:
        report.say("Wrote", ", ".join(map(str, report.written)))
    report.say("Time", f"{time.perf_counter() - started:.1f} s")
    report.print_summary()
