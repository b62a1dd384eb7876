# %% [markdown]
# # Disease mapping
#
# Sudden infant deaths in the 100 counties of North Carolina, 1974 to 1978 (Cressie, 1993), from libpysal's examples.
# A small county with one death can have a higher crude rate than any city, by chance alone. The BYM2 model draws each
# county's rate towards its neighbours', by as much as its own count is uncertain.
#
# The shapefile is both arguments: its polygons say which counties touch, and its table holds the deaths (`SID74`) and
# the births (`BIR74`). One command goes from that file to a map. It needs the `geo` extra.

# %%
import shutil
import subprocess
import sys

import geopandas
from libpysal.examples import get_path

for suffix in ("shp", "shx", "dbf"):
    shutil.copy(get_path(f"sids2.{suffix}"), f"counties.{suffix}")

counties = "counties.shp"
flags = "--node NAME --target SID74 --exposure BIR74 --model bym2 --rates --exceeds 0.003"
outputs = "-o risk.gpkg --plot risk.png --report risk.html"
command = [sys.executable, "-m", "gpgraph", "regress", counties, counties, *flags.split(), *outputs.split()]
print(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

# %% [markdown]
# The first map is deaths per birth, red above the state's rate and blue below. The third is the probability that a
# county's true rate is above 3 in 1,000. `rho` in the summary is the share of the variation that neighbours have in
# common.
#
# `risk.html` is the page to send to a colleague, and `risk.gpkg` opens in a GIS. Compare the counties that most
# probably exceed the threshold with their crude rates: those with few births have been drawn in furthest.

# %%
risk = geopandas.read_file("risk.gpkg").set_index("node")
counts = geopandas.read_file(counties).set_index("NAME")
rates = risk[["mean", "lower", "upper"]].assign(crude=counts.SID74 / counts.BIR74)
table = (1000 * rates).assign(births=counts.BIR74, exceeds=risk.exceeds)  # deaths per 1,000 births
print(table.nlargest(6, "exceeds").round(2))

# %% [markdown]
# To adjust for something that is known for every county, add `--covariates` with its column; the summary then gives
# its slope with an interval. [The guide to areas](../docs/guides/areas.md) has the rest.
