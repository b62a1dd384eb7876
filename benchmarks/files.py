"""Reading an edge file into a `Graph`, beside merely parsing it with pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import isolated, median_time, peak_gb, show
from gpgraph.io import read_graph


def _memory(path):
    before = peak_gb()
    read_graph(path)
    return peak_gb() - before


def reading():
    rng, table = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.csv"
        for prefix, weighted, count in [
            ("n", True, 10**5),
            ("n", True, 10**6),
            ("n", True, 10**7),
            ("n", False, 10**6),
            ("", True, 10**6),
        ]:
            edges = prefix + pd.DataFrame(
                rng.integers(count // 3, size=(count, 2)), columns=["source", "target"]
            ).astype(str)
            (edges.assign(weight=rng.uniform(0.1, 9, count).round(5)) if weighted else edges).to_csv(path, index=False)
            parse = median_time(
                lambda: pd.read_csv(path, dtype={"source": str, "target": str}), 3 if count < 10**7 else 1
            )
            own = median_time(lambda: read_graph(path), 3 if count < 10**7 else 1)
            name = f"{count:,}, {'text' if prefix else 'integer'} ids{', weighted' * weighted}"
            table[name] = {
                "pandas, s": parse,
                "gpgraph, s": own,
                "ratio": own / parse,
                "GB added": isolated(_memory, path),
            }
    show(table, "Edges")
