"""BYM2 in PyMC with nutpie: two chains on two cores. It imports no gpgraph, so that it can have its own environment.

Arguments: a folder with nodes.csv and edges.csv, and the number of draws per chain. Prints one line of JSON.
"""

import json
import sys
import time

import numpy as np
import pandas as pd


def main(folder, draws):
    import arviz
    import nutpie
    import pymc as pm

    areas = pd.read_csv(f"{folder}/nodes.csv", index_col="node")
    edges = pd.read_csv(f"{folder}/edges.csv")
    first, second = (areas.index.get_indexer(edges[end]) for end in ("source", "target"))
    adjacency = np.zeros((len(areas), len(areas)))
    adjacency[first, second] = adjacency[second, first] = 1
    variances = np.linalg.inv(np.diag(adjacency.sum(1)) - adjacency + 1 / len(areas)).diagonal() - 1 / len(areas)
    scaling = np.exp(np.log(variances).mean())

    start = time.perf_counter()
    with pm.Model() as model:
        trend = pm.Flat("constant") + (pm.Flat("slope") * areas.x.to_numpy() if "x" in areas else 0)
        sigma = pm.HalfNormal("signal_std", 1)
        rho = pm.Beta("rho", 0.5, 0.5)
        own = pm.Normal("own", shape=len(areas))
        spatial = pm.ZeroSumNormal("spatial", sigma=1000, shape=len(areas))
        pm.Potential("neighbours", -((spatial[first] - spatial[second]) ** 2).sum() / 2)
        effect = sigma * (pm.math.sqrt(1 - rho) * own + pm.math.sqrt(rho / scaling) * spatial)
        pm.Poisson("y", areas.E.to_numpy() * pm.math.exp(trend + effect), observed=areas.y.to_numpy())
    compiled = nutpie.compile_pymc_model(model)
    ready = time.perf_counter()
    trace = nutpie.sample(compiled, draws=draws, chains=2, cores=2, seed=0, progress_bar=False)
    end = time.perf_counter()
    names = ["constant", "signal_std", "rho"]
    result = {"whole job, s": end - start, "once compiled, s": end - ready}
    result |= {name: float(trace.posterior[name].mean()) for name in names}
    effective = arviz.ess(trace, var_names=names)
    print(json.dumps(result | {"least effective draws": min(float(effective[name]) for name in names)}))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
