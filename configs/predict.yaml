# Reads the model that regress.yaml saves.
command: predict
model: speeds.gpgraph
output: speeds-again.csv
