# Reads the simulated files that `gpgraph demo` writes.
command: fill
edges: gpgraph-demo/sensor-edges.csv
readings: gpgraph-demo/readings.csv   # wide here; time,node,value works too
forecast: 24                          # steps after the last row
# wide: true                          # write the same table, completed
output: filled.csv
report: filled.html                   # a map with a time slider, each sensor's series, and held-out scores
