# Run `gpgraph demo` first: it writes the simulated files that this reads. Then: gpgraph run configs/regress.yaml
#
# Every key is a flag or an argument of the command; `gpgraph regress --help` lists them all.
# Inputs are looked for beside this file, then in the working folder. Outputs go in the working folder.
command: regress
edges: gpgraph-demo/edges.csv   # source,target[,weight]; or knn:8 or mst, to build the graph from coordinates
nodes: gpgraph-demo/nodes.csv   # a row per node, blank where the target is unknown
target: speed
# covariates: [x, y]            # columns known at every node; they enter as a linear trend

kernel: matern                  # or diffusion, random-walk, regularized-laplacian, autocorrelation, ...
solver: auto                    # the quickest exact solver that fits in memory
likelihood: gaussian            # student-t for outliers; poisson, negative-binomial or binomial for counts; censored
inference: map                  # integrated, nuts or svi to average over the hyperparameters
# transform: auto               # for skewed readings, or ones that cannot be negative

output: speeds.csv
plot: speeds.png
report: speeds.html             # a page with a map that zooms, held-out scores and suspect readings
save: speeds.gpgraph            # read by predict.yaml and suggest.yaml
cv: 5                           # held-out scores beside plain baselines
seed: 0
