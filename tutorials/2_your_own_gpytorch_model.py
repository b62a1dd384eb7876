# %% [markdown]
# # Composing your own GPyTorch model
#
# Graph kernels are ordinary GPyTorch kernels whose input is a node number. Here one is multiplied by an RBF kernel over
# years, to model each US state's income relative to the mean of all states, from a tenth of the table.

# %%
import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from libpysal.examples import get_path

import gpgraph
from gpgraph.kernels import GraphMaternKernel

table = pd.read_csv(get_path("usjoin.csv"), index_col="Name")
log_income = np.log(table.drop(columns="STATE_FIPS").rename(columns=int))  # states by years
borders = gpgraph.read_graph(get_path("states48.gal"))
graph = gpgraph.Graph(borders.adjacency, nodes=log_income.index)
cells = (log_income - log_income.mean()).stack()  # indexed by state and year
train = cells.sample(frac=0.1, random_state=0)


def inputs(index):
    """Two columns: the state's node number, and the decades since 1970."""
    states = graph.index(index.get_level_values(0))
    years = torch.tensor(index.get_level_values(1), dtype=torch.float64)
    return torch.column_stack([states, (years - 1970) / 10])


def make_kernel():
    return ScaleKernel(GraphMaternKernel(graph, active_dims=[0]) * RBFKernel(active_dims=[1]))


x = inputs(train.index)
y = torch.tensor(train.to_numpy())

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
optimizer = torch.optim.Adam(stock.parameters(), lr=0.3)
for _ in range(50):
    optimizer.zero_grad()
    loss = -mll(stock(x), y)
    loss.backward()
    optimizer.step()
print(f"log likelihood by Adam: {-loss.item() * len(y):.1f}")

# %% [markdown]
# ## In gpgraph's exact model
#
# Above 800 points, the stock model changes to approximate solves without saying so. `ExactGraphGP` takes the same
# kernel and stays exact. It is fitted by L-BFGS, which needs no learning rate.

# %%
model = gpgraph.models.ExactGraphGP(x, y, make_kernel(), gpytorch.likelihoods.GaussianLikelihood(), trend=None)
result = gpgraph.inference.fit(model)
print(f"log likelihood by L-BFGS: {result.log_posterior:.1f}, in {result.evaluations} evaluations")

with torch.no_grad():
    posterior = model.likelihood(model(inputs(cells.index)))
    mean = pd.Series(posterior.mean.numpy(), cells.index)
    std = pd.Series(posterior.stddev.numpy(), cells.index)
test = cells.index.difference(train.index)
print(pd.Series(gpgraph.metrics.scores(cells[test], mean[test], std[test])).round(3))

# %%
figure = gpgraph.plotting.plot_series(mean.unstack(0), std.unstack(0), train.unstack(0), ["Georgia", "California"])
figure.savefig("relative-income.png")
