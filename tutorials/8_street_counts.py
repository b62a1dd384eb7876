# %% [markdown]
# # Counts along streets
#
# A city counts bicycles at a few dozen points, and wants a figure for every street. The streets here are real, from
# libpysal's examples; the counts are simulated, so that the answer can be checked. The command needs the `geo` extra.
#
# First make the file that a survey would give: each counter's longitude and latitude, how many hours it ran, and what
# it counted. Traffic peaks around one junction, and the positions are a few metres off, as from a phone.

# %%
import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
from libpysal.examples import get_path

streets = geopandas.read_file(get_path("streets.shp"))
streets.to_file("streets.gpkg")
rng = np.random.default_rng(0)
hub = streets.geometry[150].interpolate(0)


def true_rate(points):
    """Bicycles per hour."""
    return 5 + 60 * np.exp(-points.distance(hub) / 1500)


points = streets.geometry.iloc[rng.choice(len(streets), 70, replace=False)].interpolate(rng.random(70), normalized=True)
hours = rng.integers(2, 9, 70)
seen = points.translate(8, -6).to_crs(4326)
survey = pd.DataFrame({"longitude": seen.x, "latitude": seen.y, "hours": hours})
survey.assign(bikes=rng.poisson(hours * true_rate(points))).to_csv("counters.csv", index=False)

# %% [markdown]
# One command joins the lines into a network, moves each counter onto its street, fits a field along the streets, and
# draws the map. Distance is measured along the network, so two streets that are close but not connected may differ.

# %%
flags = "--target bikes --likelihood poisson --exposure hours --rates"
outputs = "-o bikes.gpkg --plot bikes.png --report bikes.html"
files = ["streets.gpkg", "counters.csv"]
command = [sys.executable, "-m", "gpgraph", "regress", *files, *flags.split(), *outputs.split()]
print(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

# %% [markdown]
# `bikes.gpkg` has a row for each street, with the rate at its middle. How do the streets with no counter compare with
# the truth?

# %%
result = geopandas.read_file("bikes.gpkg").query("not observed")
truth = true_rate(result.interpolate(0.5, normalized=True))
print(f"Median error: {np.median(np.abs(result['mean'] / truth - 1)):.0%}")
print(f"Inside their 95% intervals: {truth.between(result.lower, result.upper).mean():.0%}")

# %% [markdown]
# `bikes.html` has a map that zooms, and marks the five streets where another counter would help most.
# [The guide to roads](../docs/guides/roads.md) covers OSMnx, edge tables and pipes.
