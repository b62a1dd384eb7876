"""Run benchmarks, each in its own process, and print the Markdown tables that docs/benchmarks.md quotes."""

import argparse
import importlib

from benchmarks.common import isolated

SUITES = {
    "traffic": "accuracy speed",
    "additive": "accuracy ten_splits wikipedia honest scale million",
    "classification": "cora few_labels components paper_table random_walk pubmed",
    "histories": "gaps unread forecasts steps nodes peer",
    "places": "areas roads streets peer",
    "panel": "accuracy raw_units speed scaling",
    "scale": "roads meshes mesh_factor million_mesh fractional_accuracy "
    "fractional_speed against_peer housing social limits",
    "learned": "webkb low_rank_memory semi_parametric",
    "streams": "brittany step_speed long_run",
    "bayes": "traffic sampler_speed calibration sensor_placement",
    "release": "filters nuts roads dense",
    "files": "reading",
    "commands": "startup street_report",
}


def run(suite, name):
    getattr(importlib.import_module(f"benchmarks.{suite}"), name)()


if __name__ == "__main__":
    every = [f"{suite}.{name}" for suite, names in SUITES.items() for name in names.split()]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__, epilog=" ".join(every))
    parser.add_argument("names", nargs="*", help="suites or single benchmarks, as listed below; default: all")
    wanted = parser.parse_args().names or list(SUITES)
    if unknown := set(wanted) - {*every, *SUITES}:
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    from benchmarks.__main__ import run as importable_run

    for name in every:
        if name in wanted or name.split(".")[0] in wanted:
            print(f"\n### {name}\n", flush=True)
            isolated(importable_run, *name.split("."))
