# Reads the simulated files that `gpgraph demo` writes.
command: panel
edges: gpgraph-demo/sensor-edges.csv
readings: gpgraph-demo/readings.csv   # wide here; time,node,value works too
# features: features.csv              # a row per time; times with no readings are predicted
noise: ar1
output: history.csv
plot: history.png
show: [S0, S19]
