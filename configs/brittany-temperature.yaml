# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
command: track
edges: ${GPGRAPH_DATA}/brittany-temperature/edges.csv
readings: ${GPGRAPH_DATA}/brittany-temperature/celsius-sampled.csv
learn: 128
output: brittany.csv
plot: brittany.png
