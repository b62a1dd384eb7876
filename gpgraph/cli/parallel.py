"""Folds, models and targets, spread over processes or a Dask cluster by joblib."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import TYPE_CHECKING, TypeVar

from gpgraph.cli.jobs import Fitting
from gpgraph.errors import InputError
from gpgraph.io.text import note, optional

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Result = TypeVar("Result")
Model = TypeVar("Model", bound="BaseEstimator")


def _with_notes(function: Callable[..., Result], *arguments: object) -> tuple[Result, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return function(*arguments), [str(each.message) for each in caught]


def use_cluster(address: str, stack: ExitStack) -> None:
    """Send joblib's work to the Dask scheduler at `address`, until `stack` closes."""
    import joblib

    try:
        stack.enter_context(optional("distributed", "--scheduler", "dask").Client(address, timeout=10))
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}): check --scheduler.") from None
    stack.enter_context(joblib.parallel_config(backend="dask"))


def in_parallel(
    job: Fitting, description: str, function: Callable[..., Result], tasks: Iterable[tuple[object, ...]]
) -> list[Result]:
    """`function(*task)` for each task, here, in `--jobs` processes or on a Dask cluster. Their notes are passed on."""
    import joblib

    from gpgraph.inference.progress import progress_bar

    calls = [joblib.delayed(_with_notes)(function, *task) for task in tasks]
    results = []
    with ExitStack() as stack:
        if job.scheduler is None:
            parallel = joblib.Parallel(min(job.jobs, len(calls)), return_as="generator")
        else:
            use_cluster(job.scheduler, stack)
            parallel = joblib.Parallel(-1)
        tick = stack.enter_context(progress_bar(description, None if len(calls) > 1 else False, len(calls)))
        for result, notes in parallel(calls):
            results.append(result)
            for message in notes:
                note(message)
            tick()
    return results


def quiet(model: Model) -> Model:
    """An unfitted copy that shows no progress bar of its own."""
    from sklearn.base import clone

    copy = clone(model)
    return copy.set_params(progress=False) if "progress" in copy.get_params() else copy
