# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
command: regress
edges: ${GPGRAPH_DATA}/san-jose-traffic/edges.csv
nodes: ${GPGRAPH_DATA}/san-jose-traffic/nodes.csv
target: speed_mph
output: san-jose.csv
plot: san-jose.png
cv: 5
