# Writes the simulated files that the other example configs read.
command: demo
folder: gpgraph-demo
