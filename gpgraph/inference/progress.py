"""A progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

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

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
    console = Console(stderr=True)
    bar = progress.Progress(description, *columns, redirect_stdout=False, transient=show is None, console=console)
    task = bar.add_task(description, total=total)
    due = time.monotonic() + (0 if show else 1)
    with ExitStack() as stack:

        def tick(steps: int = 1) -> None:
            bar.advance(task, steps)
            if not bar.live.is_started and time.monotonic() >= due:
                stack.enter_context(bar)

        tick(0)
        yield tick
