# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
command: regress
edges: knn:10
nodes: ${GPGRAPH_DATA}/california-housing/nodes.csv
target: median_house_value
covariates: [median_income]
output: housing.csv
plot: housing.png
