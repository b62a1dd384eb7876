"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

Tick = Callable[[], None]


def no_tick() -> None:
    """For work that reports no progress."""


@contextmanager
def progress_bar(description: str, show: bool | None, total: int | None = None) -> Iterator[Tick]:
    """Yield a function to call after each step. `show=None` shows the bar on a terminal, once a second has passed."""
    if show is False or (show is None and not sys.stderr.isatty()):
        yield no_tick
        return
    from rich import progress
    from rich.console import Console

    columns: Any = (progress.TextColumn(description), progress.BarColumn(), progress.MofNCompleteColumn())
    options = {"redirect_stdout": False, "transient": show is None, "console": Console(stderr=True)}
    bar = progress.Progress(*columns, progress.TimeElapsedColumn(), **options)  # type: ignore[arg-type]
    task, due = bar.add_task(description, total=total), time.monotonic() + (0 if show else 1)
    with ExitStack() as stack:

        def tick(steps: int = 1) -> None:
            bar.advance(task, steps)
            if not bar.live.is_started and time.monotonic() >= due:
                stack.enter_context(bar)

        tick(0)
        yield tick
