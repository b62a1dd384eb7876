# The additive model, on the simulated files that `gpgraph demo` writes.
command: regress
edges: gpgraph-demo/edges.csv
nodes: gpgraph-demo/nodes.csv
target: speed
covariates: [x, y]      # with auto, they may have curved effects, categories and blanks
auto: true
output: speeds-auto.csv
effects: effects.png    # each covariate's effect, and the graph field's spectrum
