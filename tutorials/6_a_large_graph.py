# %% [markdown]
# # A large graph
#
# A simulated road network of 100,000 junctions, with readings at a tenth of them. A dense covariance would take 80 GB.
# When the smoothness ν is a whole number, the inverse of a Matérn covariance is sparse, so the answer is still exact.

# %%
import networkx as nx
import numpy as np
import pandas as pd
import torch

import gpgraph
from gpgraph.kernels import GraphMaternKernel

graph, points = gpgraph.datasets.road_graph(100_000)
truth = GraphMaternKernel(graph, nu=2, lengthscale=40.0, method="factor").double()
with torch.no_grad():
    signal = truth.sample(torch.arange(len(graph)), 1, torch.Generator().manual_seed(0))[:, 0].numpy()
rng = np.random.default_rng(0)
y = signal + rng.normal(0, 0.3, len(graph))
train, test = np.split(rng.permutation(len(graph)), [10_000])

# %% [markdown]
# The call is the same as on a small graph. `solver="auto"` estimates what each solver would cost, and takes the
# sparse one. The first sparse fit on a machine is slower than later ones, as it compiles some code.

# %%
model = gpgraph.GraphGPRegressor(graph).fit(train, y[train])
mean, std = model.predict(return_std=True)
print("Solver:", model.solver_)
print(pd.Series(model.hyperparameters_).round(2))
print(pd.Series(gpgraph.metrics.scores(y[test], mean[test], std[test])).round(3))

# %%
figure = gpgraph.plotting.plot_regression(graph, mean, std, train, points, name="simulated signal")
figure.savefig("roads.png")

# %% [markdown]
# Social graphs are different: factorising their sparse matrices gives nearly dense ones. There `auto` approximates the
# kernel by a polynomial in the Laplacian, and `approximations_` says what that costs in accuracy.

# %%
social = gpgraph.Graph(nx.barabasi_albert_graph(40_000, 5, seed=0))
popularity = np.log(social.adjacency @ social.degrees / social.degrees)
asked = rng.permutation(len(social))[:100]
model = gpgraph.GraphGPRegressor(social, laplacian="normalized").fit(asked, popularity[asked])
print(model.solver_, *model.approximations_, sep="\n- ")
