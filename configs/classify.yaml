# Reads the simulated files that `gpgraph demo` writes.
command: classify
edges: gpgraph-demo/edges.csv
nodes: gpgraph-demo/nodes.csv
target: traffic
output: traffic.csv
plot: traffic.png
cv: 3
reliability: traffic-reliability.png   # held-out accuracy against confidence
