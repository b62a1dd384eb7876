# Public data: docs/data.md says where it comes from. Set GPGRAPH_DATA to its folder.
# All 19,717 papers are labelled. With so many labels, the model is fitted in minibatches, on the smoothest eigenvectors.
command: classify
edges: ${GPGRAPH_DATA}/pubmed/edges.csv
nodes: ${GPGRAPH_DATA}/pubmed/nodes.csv
target: topic
rank: 100
output: pubmed.csv
