"""The files that the commands are tried on, and reading what they give back."""

import io
from types import SimpleNamespace

import pandas as pd
from matplotlib.image import imread

from gpgraph import datasets


def write_simulated():
    """Roads as edges.csv and nodes.csv, and sensors as links.csv and readings.csv. Returns the four tables."""
    edges, nodes = datasets.simulated_traffic(70, 0.6)
    links, readings = datasets.simulated_sensors(6, 24)
    tables = {"edges": edges, "nodes": nodes, "links": links, "readings": readings}
    for name, frame in tables.items():
        frame.to_csv(f"{name}.csv", index=False)
    return SimpleNamespace(**tables)


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def drawn(path):
    """Whether a picture has more in it than its background."""
    return imread(path)[..., :3].std() > 0.03
