"""Data, clocks and tables."""

import multiprocessing
import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd


def read(name, **options):
    if "GPGRAPH_DATA" not in os.environ:
        sys.exit("Set GPGRAPH_DATA to the folder of public data sets that docs/data.md describes.")
    return pd.read_csv(Path(os.environ["GPGRAPH_DATA"]) / name, **options)


def splits(name, labelled):
    """The training and test labels of each published split."""
    for _, rows in read(f"{name}/train-splits.csv").groupby("split"):
        yield pd.Index(rows.node), labelled.index.difference(rows.node)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def median_time(function, repeats=5):
    function()
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def peak_gb():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")  # on Linux, getrusage would include the parent's peak
    if status.exists():
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def isolated(function, *args):
    """Call `function` in a fresh process, so that caches and peak memory are its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def mean_of(rows):
    return pd.DataFrame(rows).mean().to_dict()


def _cell(value):
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def show(rows, corner="Method"):
    """Print {row name: {column: value}} as a Markdown table."""
    columns = list(dict.fromkeys(column for row in rows.values() for column in row))
    lines = [[corner, *columns], ["---"] * (len(columns) + 1)]
    lines += [[_cell(name), *(_cell(row.get(column, "")) for column in columns)] for name, row in rows.items()]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)
