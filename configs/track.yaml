# Reads the simulated files that `gpgraph demo` writes.
command: track
edges: gpgraph-demo/sensor-edges.csv
readings: gpgraph-demo/readings.csv   # or - for a live stream
filter: kriged
learn: 32                             # stop relearning the hyperparameters after this many steps
output: tracked.csv
plot: tracked.png
save: tracked.gpgraph                 # go on later with `resume: tracked.gpgraph`
