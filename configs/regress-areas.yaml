# A map of disease risk, from the simulated districts that `gpgraph demo` writes. Needs the geo extra.
command: regress
edges: gpgraph-demo/districts.geojson   # polygons that touch are neighbours
nodes: gpgraph-demo/districts.geojson   # the same file holds the counts; a CSV with the same ids works too
target: cases
exposure: expected      # or the population
covariates: [poverty]
model: bym2
rates: true             # write the relative risk, not a new count
exceeds: 1.5            # and the probability that it is above this
output: risk.csv        # or risk.gpkg, for a GIS
plot: risk.png
