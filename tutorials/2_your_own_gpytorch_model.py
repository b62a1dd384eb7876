# %% [markdown]
# # Composing your own GPyTorch model
#
# Graph kernels are ordinary GPyTorch kernels whose input is a node number. Here one is multiplied by an RBF kernel over
# years, to model each US state's income relative to the national mean from a tenth of the table.

# %%
import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from libpysal.examples import get_path

import gpgraph
from gpgraph.kernels import GraphMaternKernel

income = np.log(pd.read_csv(get_path("usjoin.csv"), index_col="Name").drop(columns="STATE_FIPS").rename(columns=int))
graph = gpgraph.Graph(gpgraph.read_graph(get_path("states48.gal")).adjacency, nodes=income.index)
cells = (income - income.mean()).stack()
train = cells.sample(frac=0.1, random_state=0)


def inputs(index):
    decades = (torch.tensor(index.get_level_values(1), dtype=torch.float64) - 1970) / 10
    return torch.cat([graph.index(index.get_level_values(0)), decades[:, None]], dim=1)


def make_kernel():
    return ScaleKernel(GraphMaternKernel(graph, active_dims=[0]) * RBFKernel(active_dims=[1]))


x, y = inputs(train.index), torch.tensor(train.to_numpy())

# %% [markdown]
# ## In a stock `ExactGP`


# %%
class SpaceTimeGP(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.covar_module = make_kernel()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


stock = SpaceTimeGP().double()
mll = gpytorch.mlls.ExactMarginalLogLikelihood(stock.likelihood, stock)
optimizer = torch.optim.Adam(stock.parameters(), lr=0.2)
for _ in range(100):
    optimizer.zero_grad()
    (loss := -mll(stock(x), y)).backward()
    optimizer.step()
print(f"log likelihood by Adam: {-loss.item() * len(y):.1f}")

# %% [markdown]
# ## In gpgraph's exact model
#
# Above 800 points the stock model silently turns to loose iterative solves. `ExactGraphGP` takes the same kernel, stays
# exact, and is fitted by L-BFGS with no learning rate.

# %%
model = gpgraph.models.ExactGraphGP(x, y, make_kernel(), gpytorch.likelihoods.GaussianLikelihood(), trend=None)
result = gpgraph.inference.fit(model)
print(f"log likelihood by L-BFGS: {result.log_posterior:.1f}, in {result.evaluations} steps")

with torch.no_grad():
    posterior = model.likelihood(model(inputs(cells.index)))
    mean, std = (pd.Series(part.numpy(), cells.index) for part in (posterior.mean, posterior.stddev))
print(gpgraph.metrics.scores(*(series.drop(train.index) for series in (cells, mean, std))))

# %%
figure = gpgraph.plotting.plot_series(mean.unstack(0), std.unstack(0), train.unstack(0), ["Georgia", "California"])
figure.savefig("relative-income.png")
figure
