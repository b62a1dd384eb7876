# Counts at points along roads, from the simulated files that `gpgraph demo` writes. Needs the geo extra.
command: regress
edges: gpgraph-demo/edges.csv       # or a GIS file of lines, or OSMnx's GraphML
junctions: gpgraph-demo/nodes.csv   # coordinates, for an edge table that has none
nodes: gpgraph-demo/counters.csv    # each point is snapped to the nearest road
target: bikes
likelihood: poisson
output: bikes.csv                   # a row per road
plot: bikes.png
