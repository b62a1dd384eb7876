# Reads the model that regress.yaml saves.
command: suggest
model: speeds.gpgraph
number: 5
strategy: variance   # or thompson, to look for the maximum
output: measure-next.csv
