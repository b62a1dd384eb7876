"""`gpgraph demo`: simulated files to try every command on."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph import datasets
from gpgraph._atomic import replacing
from gpgraph.cli import regress
from gpgraph.cli.checks import check_paths
from gpgraph.cli.jobs import Demo, Regress
from gpgraph.cli.report import Report
from gpgraph.errors import InputError

_DISTRICTS_PER_SIDE = 8
_DISTRICT_DEGREES = 0.1
_COUNTERS = 120


def _districts() -> str:
    """GeoJSON of irregular districts, whose risk follows a covariate and has one hot spot."""
    rng = np.random.RandomState(0)  # its draws never change, so a later demo finds the same file
    side = _DISTRICTS_PER_SIDE
    corners = np.indices((side + 1, side + 1)).transpose(1, 2, 0) + rng.uniform(-0.3, 0.3, (side + 1, side + 1, 2))
    corners = (_DISTRICT_DEGREES * corners).round(4)
    features = []
    for number, (i, j) in enumerate(np.ndindex(side, side)):
        poverty = round(rng.uniform(0.05, 0.35), 2)
        expected = round(rng.lognormal(2.3, 0.7), 1)
        hot_spot = np.exp(-((i - 2) ** 2 + (j - 5) ** 2) / 6)
        cases = int(rng.poisson(expected * np.exp(2 * poverty + hot_spot - 0.7)))
        ring = corners[[i, i + 1, i + 1, i, i], [j, j, j + 1, j + 1, j]].tolist()
        properties = {"id": f"D{number}", "cases": cases, "expected": expected, "poverty": poverty}
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def _counters(edges: pd.DataFrame, nodes: pd.DataFrame) -> pd.DataFrame:
    """Counts of bicycles at points along some of the roads."""
    rng = np.random.RandomState(0)
    roads = edges.iloc[rng.permutation(len(edges))[:_COUNTERS]]
    junctions = nodes.set_index("node")[["x", "y"]]
    share = rng.uniform(0.1, 0.9, (_COUNTERS, 1))
    points = (1 - share) * junctions.loc[roads.source].to_numpy() + share * junctions.loc[roads.target].to_numpy()
    from_centre = np.linalg.norm((points - points.mean(axis=0)) / points.std(axis=0), axis=1)
    return pd.DataFrame(points.round(3), columns=["x", "y"]).assign(bikes=rng.poisson(200 * np.exp(-from_centre)))


def _files() -> dict[str, str]:
    edges, nodes = datasets.simulated_traffic()
    sensor_edges, readings = datasets.simulated_sensors()
    tables = {
        "edges.csv": edges,
        "nodes.csv": nodes,
        "counters.csv": _counters(edges, nodes),
        "sensor-edges.csv": sensor_edges,
        "readings.csv": readings,
    }
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    return texts | {"districts.geojson": _districts()}


def _leave(path: Path, text: str) -> None:
    """The files are a template that users edit, so one that differs is never overwritten."""
    if path.exists() and path.read_bytes() != text.encode():
        raise InputError(
            f"{path} exists and is not the demo's own: name another folder, as in gpgraph demo other-folder."
        )
    with replacing(path) as scratch:
        scratch.write_bytes(text.encode())


def run(job: Demo, report: Report) -> None:
    """Write the files, and run `regress` on the road network."""
    folder = job.folder
    folder.mkdir(parents=True, exist_ok=True)
    task = Regress(
        edges=str(folder / "edges.csv"),
        nodes=folder / "nodes.csv",
        target="speed",
        output=job.output or folder / "predictions.csv",
        plot=job.plot or folder / "map.png",
        report=job.report,
        cv=job.cv,
        save=job.save,
        seed=job.seed,
    )
    report.job = task
    for name, text in _files().items():
        _leave(folder / name, text)
    check_paths(task)
    report.say("Data", f"a simulated road network with simulated speeds; copy the files in {folder} as a template")
    flags = f"--target speed -o {task.output} --plot {task.plot} --cv {task.cv}"
    report.say("Command", f"gpgraph regress {task.edges} {task.nodes} {flags}")
    regress.run(task, report)
