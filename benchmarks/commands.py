"""Whole commands, from the shell's side: how soon they answer, and a city's streets from file to page."""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import isolated, median_time, peak_gb, show, timed
from benchmarks.places import city


def startup():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "edges.csv").write_text("source,target\na,b\nb,c\n")
        Path(folder, "nodes.csv").write_text("node,speed\na,1\nb,2 mph\nc,3\n")

        def run(line, status):
            done = subprocess.run([sys.executable, "-m", "gpgraph", *line.split()], cwd=folder, capture_output=True)
            assert done.returncode == status, done.stderr

        rows = {
            "--help": median_time(lambda: run("regress --help", 0)),
            "refusing a bad file": median_time(lambda: run("regress edges.csv nodes.csv --target speed", 2)),
        }
    show({name: {"s": seconds} for name, seconds in rows.items()}, "Command")


def write_city(folder, side, count):
    lines, points, signal, rng = city(side, count)
    lines.to_file(folder / "streets.gpkg")
    speed = 30 + 10 * signal + 3 * rng.normal(size=count)
    pd.DataFrame({"longitude": points.x, "latitude": points.y, "speed": speed}).to_csv(
        folder / "points.csv", index=False
    )
    return len(lines)


def street_command(folder):
    from gpgraph.cli.app import invoke

    files = [str(folder / name) for name in ("streets.gpkg", "points.csv")]
    outputs = ["-o", str(folder / "out.gpkg"), "--report", str(folder / "page.html")]
    status, seconds = timed(invoke, ["regress", *files, "--target", "speed", *outputs])
    assert status == 0
    return {"s": seconds, "GB": peak_gb(), "page, MB": (folder / "page.html").stat().st_size / 1e6}


def street_report(side=317, count=5000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        edges = write_city(folder, side, count)
        show({"regress --report": {"edges": edges, "points": count} | isolated(street_command, folder)}, "Command")
