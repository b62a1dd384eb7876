# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
command: panel
edges: ${GPGRAPH_DATA}/california-air/edges.csv
distance: distance_km
readings: ${GPGRAPH_DATA}/california-air/no2.csv
features: ${GPGRAPH_DATA}/california-air/features.csv
time_kernel: linear
output: no2.csv
plot: no2.png
