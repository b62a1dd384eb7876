# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
# Linked pages tend to differ here, so a variogram learns the covariance from the data.
# The target is student (+1) against the rest.
command: regress
edges: ${GPGRAPH_DATA}/webkb-cornell/edges.csv
nodes: ${GPGRAPH_DATA}/webkb-cornell/nodes.csv
target: category
positive: student
directed: true
model: variogram-walk
compare: true
cv: 3
output: webkb.csv
variogram: webkb-variogram.png
