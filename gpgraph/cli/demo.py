"""`gpgraph demo`."""

from pathlib import Path

import pandas as pd

from gpgraph import datasets
from gpgraph._atomic import replacing
from gpgraph.cli import regress
from gpgraph.cli.jobs import Demo, Regress
from gpgraph.cli.report import Report, check_paths
from gpgraph.errors import InputError


def _leave(path: Path, table: pd.DataFrame) -> None:
    """The files are a template that users edit, so one that differs is never overwritten."""
    text = table.to_csv(index=False, lineterminator="\n").encode()
    if path.exists() and path.read_bytes() != text:
        raise InputError(
            f"{path} exists and is not the demo's own: name another folder, as in gpgraph demo other-folder."
        )
    with replacing(path) as scratch:
        scratch.write_bytes(text)


def run(job: Demo, report: Report) -> None:
    folder = job.folder
    folder.mkdir(parents=True, exist_ok=True)
    edges, nodes = datasets.simulated_traffic()
    tables = {"edges.csv": edges, "nodes.csv": nodes}
    tables["sensor-edges.csv"], tables["readings.csv"] = datasets.simulated_sensors()
    outputs = {"output": job.output or folder / "predictions.csv", "plot": job.plot or folder / "map.png"}
    inputs = {"edges": str(folder / "edges.csv"), "nodes": folder / "nodes.csv", "target": "speed"}
    report.job = task = Regress(**inputs, **outputs, cv=job.cv, report=job.report, save=job.save, seed=job.seed)  # type: ignore[arg-type]
    for name, table in tables.items():
        _leave(folder / name, table)
    check_paths(task)
    report.say("Data", f"a simulated road network with simulated speeds; copy the files in {folder} as a template")
    report.say(
        "Command",
        f"gpgraph regress {task.edges} {task.nodes} --target speed -o {task.output} --plot {task.plot} --cv {task.cv}",
    )
    regress.run(task, report)
