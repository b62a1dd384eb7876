# Reads the simulated files that `gpgraph demo` writes.
# Student-t noise, so that a few wild readings do not drag their neighbours along.
command: regress
edges: gpgraph-demo/edges.csv
nodes: gpgraph-demo/nodes.csv
target: speed
likelihood: student-t   # for counts: poisson or negative-binomial, with `exposure: COLUMN`
output: robust-speeds.csv
