"""Held-out scores beside plain baselines. Folds, models and targets are spread over processes by joblib."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.errors import InputError
from gpgraph.graphs import Graph
from gpgraph.io.text import note, optional


def _noting(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        return function(*arguments), [str(each.message) for each in caught]


def in_parallel(
    job: Any, description: str, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
) -> list[Any]:
    """`function(*task)` for each task, here, in `--jobs` processes or on a Dask cluster. Their notes are passed on."""
    import joblib

    from gpgraph.inference.progress import progress_bar

    tasks, results = list(tasks), []
    with ExitStack() as stack:
        parallel = joblib.Parallel(min(job.jobs, len(tasks)), return_as="generator")
        if job.scheduler is not None:
            try:
                stack.enter_context(optional("distributed", "--scheduler", "dask").Client(job.scheduler, timeout=10))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {job.scheduler} ({error}): check --scheduler."
                ) from None
            stack.enter_context(joblib.parallel_config(backend="dask"))
            parallel = joblib.Parallel(-1)
        tick = stack.enter_context(progress_bar(description, None if len(tasks) > 1 else False, len(tasks)))
        for result, notes in parallel(joblib.delayed(_noting)(function, *task) for task in tasks):
            results.append(result)
            for message in notes:
                note(message)
            tick()
    return results


def quiet(model: Any) -> Any:
    """An unfitted copy that shows no progress bar of its own."""
    from sklearn.base import clone

    model = clone(model)
    return model.set_params(progress=False) if "progress" in model.get_params() else model


def node_folds(job: Any, graph: Graph, X: pd.DataFrame) -> list[np.ndarray]:
    from gpgraph.inference.selection import node_folds as folds_by_node

    count = job.cv or 5
    if X.node.nunique() < max(count, 3):
        raise InputError(
            f"{job.nodes} has readings at only {X.node.nunique()} nodes, too few for {count} folds: lower --cv, "
            "or leave it out."
        )
    return folds_by_node(pd.Index(X.node), count, job.seed)


def held_inputs(X: pd.DataFrame, held: np.ndarray) -> pd.DataFrame:
    """The held-out rows, with any category that the other rows lack replaced by their commonest."""
    rest, result = X[~held], X[held].copy()
    for name in X.drop(columns="node").select_dtypes("category"):
        result[name] = result[name].where(result[name].isin(rest[name]), rest[name].mode().iloc[0])
    return result


def neighbour_average(graph: Graph, nodes: pd.Series, y: np.ndarray, held: np.ndarray) -> np.ndarray:
    """For the held-out rows: the weighted mean of the nearest ring of observed nodes, up to five edges away."""
    rows, columns = graph.positions(nodes), y.reshape(len(y), -1)
    mass = np.zeros((len(graph), columns.shape[1] + 1))
    np.add.at(mass, rows[~held], np.column_stack([columns[~held], np.ones((~held).sum())]))
    for _ in range(5):
        mass = np.where(mass[:, -1:] > 0, mass, graph.adjacency @ mass / graph.degrees.max(initial=1e-300))
    mass = np.where(mass[:, -1:] > 0, mass, np.append(columns[~held].mean(axis=0), 1.0))[rows[held]]
    return (mass[:, :-1] / mass[:, -1:]).reshape(-1, *y.shape[1:])


def pooled(folds: list[np.ndarray], parts: Iterable[np.ndarray]) -> np.ndarray:
    """Per-fold results, back in the order of the readings."""
    return np.concatenate(list(parts))[np.argsort(np.concatenate([np.flatnonzero(held) for held in folds]))]


def auc(y: np.ndarray, score: np.ndarray, folds: list[np.ndarray]) -> dict[str, float]:
    """For a two-class target. Within folds, since pooling would rank one fold's offset against another's."""
    from sklearn.metrics import roc_auc_score

    if len(np.unique(y)) != 2:
        return {}
    usable = [held for held in folds if np.ptp(y[held]) > 0] or [np.ones(len(y), bool)]
    return {"auc": float(np.mean([roc_auc_score(y[held] == y.max(), score[held]) for held in usable]))}


def regression_baselines(graph: Graph, nodes: pd.Series, y: np.ndarray, folds: list[np.ndarray]) -> dict[str, Any]:
    mean, std = pooled(folds, (np.tile([y[~held].mean(), y[~held].std()], (held.sum(), 1)) for held in folds)).T
    near = pooled(folds, (neighbour_average(graph, nodes, y, held) for held in folds))
    plain = gpgraph.metrics.scores(y, mean, std) if std.all() else {"rmse": gpgraph.metrics.rmse(y, mean)}
    return {
        "baseline: neighbours' mean": {"rmse": gpgraph.metrics.rmse(y, near)} | auc(y, near, folds),
        "baseline: mean, no graph": plain | auc(y, mean, folds),
    }
