# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
# Every paper is labelled, so the held-out scores are the result to look at.
command: classify
edges: ${GPGRAPH_DATA}/cora/edges.csv
nodes: ${GPGRAPH_DATA}/cora/nodes.csv
target: topic
# features: ${GPGRAPH_DATA}/cora/words.csv
rank: 500   # eigenvectors; fewer are quicker
output: cora.csv
plot: cora.png
cv: 2
