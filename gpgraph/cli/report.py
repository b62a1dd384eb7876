"""A job's results: files that appear together or not at all, and the closing summary."""

import os
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph._atomic import replacing
from gpgraph.cli.jobs import INPUTS, OUTPUTS, PICTURES, Job
from gpgraph.errors import GPGraphWarning, InputError, printable
from gpgraph.io.output import check_format, write_csv, write_table

_PICTURE_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_MOST_NOTES = 200


class Report:
    def __init__(self, job: Job, staged: ExitStack) -> None:
        self.job, self._staged = job, staged
        self.lines: list[tuple[str, str]] = []
        self.written: list[Path] = []
        self.used_stdout = False

    def say(self, heading: str, text: Any) -> None:
        self.lines.append((heading, str(text)))

    def describe(self, model: Any) -> None:
        """The solver, what is approximate about it, and the hyperparameters."""
        self.say("Solver", f"{model.solver_} ({type(model).__name__})")
        for approximation in model.approximations_:
            self.say("Approximate", approximation)
        fitted = ", ".join(f"{name}={_brief(value)}" for name, value in model.hyperparameters_.items())
        self.say("Fitted", textwrap.fill(fitted.replace("kernels.", ""), 100))
        if found := getattr(model, "diagnostics_", None):
            self.say(
                "Sampler",
                "R-hat {r_hat:.3f}, {effective_samples:.0f} effective draws, {divergences} divergences".format(**found),
            )

    def scores(self, heading: str, table: pd.DataFrame) -> None:
        self.say(heading, table.to_string(float_format="{:.4g}".format, na_rep="-"))

    def file(self, path: Path | None, write: Callable[[Path], Any]) -> None:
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

    def picture(self, path: Path | None, draw: Callable[[], Any]) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.file(path, lambda scratch: draw().savefig(scratch))

    def table(self, frame: pd.DataFrame) -> None:
        """The main result. It goes last, so that standard output gets nothing from a job that fails."""
        if self.job.output is None:
            write_csv(frame, self.stdout())
        self.file(self.job.output, lambda scratch: write_table(frame, scratch))

    def stdout(self) -> Any:
        self.used_stdout = True
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        return sys.stdout


def _brief(value: Any) -> str:
    array = np.asarray(value)
    if array.size > 8:
        return f"{array.min():.3g} to {array.max():.3g}"
    return "/".join(f"{number:.3g}" for number in array.ravel())


def check_paths(job: Job) -> None:
    """Find mistakes in the output paths before the work, not after it."""
    given = {name: Path(value) for name in (*INPUTS, *OUTPUTS) if (value := getattr(job, name, None)) is not None}
    if "edges" in given and given["edges"] in (given.get("nodes"), given.get("readings")):
        raise InputError(f"{given['edges']} is given twice: name the edge file first, or knn:8 to use coordinates.")
    seen = {path.resolve(): name for name, path in given.items() if name in INPUTS and path.is_file()}
    for name, path in given.items():
        if name not in OUTPUTS or (path.exists() and not path.is_file() and not path.is_dir()):
            continue
        other = seen.setdefault(path.resolve(), name)
        if other != name and (other, name) != ("resume", "save"):
            raise InputError(f"{path} is given both as {other} and as --{name}: choose another name for the output.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(
                f"{path} cannot be written: give --{name} a file name in a folder that exists and is writable."
            )
        if name in PICTURES and path.suffix.lower() not in _PICTURE_FORMATS:
            raise InputError(f"{path} is not a kind of picture: end --{name} in one of {', '.join(_PICTURE_FORMATS)}.")
        if name == "output":
            check_format(path)


@contextmanager
def reporting(job: Job) -> Iterator[Report]:
    """Notes go to standard error as they arise. So does the summary, unless the results went to a file."""
    started = time.perf_counter()
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if (text := printable(message)) not in shown:
            if len(shown) < _MOST_NOTES:
                shown.add(text)
            print(f"Note: {text}", file=sys.stderr, flush=True)

    if job.runner != "demo.run":  # the demo makes its folder first
        check_paths(job)
    with warnings.catch_warnings(), ExitStack() as staged:
        warnings.simplefilter("always", GPGraphWarning)
        warnings.showwarning = show
        yield (report := Report(job, staged))
    if report.written:
        report.say("Wrote", ", ".join(map(str, report.written)))
    report.say("Time", f"{time.perf_counter() - started:.1f} s")
    sys.stdout.flush()
    stream = sys.stderr if report.used_stdout or not all(path.is_file() for path in report.written) else sys.stdout
    for heading, text in report.lines:
        line = f"{heading + ':':<13}{printable(text)}".replace("\n", "\n" + " " * 13)
        print(line.encode(stream.encoding or "utf-8", "replace").decode(stream.encoding or "utf-8"), file=stream)
