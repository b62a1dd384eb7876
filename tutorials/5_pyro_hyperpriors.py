# %% [markdown]
# # Hyperpriors, and a graph GP inside your own Pyro program
#
# Sudden infant deaths in the 100 counties of North Carolina, 1974 to 1978, from libpysal's examples.

# %%
import libpysal
import numpy as np
import pandas as pd
import pyro
import torch
from gpytorch.kernels import ScaleKernel
from gpytorch.priors import LogNormalPrior
from libpysal.examples import get_path
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide

import gpgraph
from gpgraph.inference import GraphGPPrior, sampled_priors
from gpgraph.kernels import GraphMaternKernel

graph = gpgraph.read_graph(get_path("sids2.gal"))
table = libpysal.io.open(get_path("sids2.dbf"))
counties = pd.DataFrame(table[:], columns=table.header).set_index("FIPSNO").loc[graph.nodes]
deaths = counties.SID74
births = counties.BIR74

# %% [markdown]
# ## Averaging over hyperparameters
#
# Twenty counties say little about the lengthscale. By default a model takes its most probable value as known.
# `inference="integrated"` averages over the plausible values instead, which widens the error bars.
# `inference="nuts"` does the same by sampling, and takes much longer.

# %%
root_rate = np.sqrt(1000 * (deaths + 0.5) / births)
few = root_rate.sample(20, random_state=0)
rest = root_rate.drop(few.index)
scores = {}
for method in ("map", "integrated"):
    model = gpgraph.GraphGPRegressor(graph, inference=method).fit(few.index, few)
    mean, std = model.predict(rest.index, return_std=True)
    scores[method] = gpgraph.metrics.scores(rest, mean, std)
print(pd.DataFrame(scores).round(3))
print(model.hyperparameter_table().round(2))

# %% [markdown]
# ## Your own hierarchical model
#
# Each county's log risk is a smooth term over the graph plus a term of its own. `sampled_priors` draws the kernel's
# hyperparameters, and `noncentred` draws the field in a form that samplers and guides handle well.

# %%
kernel = ScaleKernel(
    GraphMaternKernel(graph, nu=2.0, lengthscale_prior=LogNormalPrior(0.7, 0.7)),
    outputscale_prior=LogNormalPrior(-2.0, 1.0),
).double()
observed = torch.tensor(deaths.to_numpy(float))
expected = torch.tensor(births.to_numpy(float)) * deaths.sum() / births.sum()


def program():
    with sampled_priors(kernel):
        smooth = GraphGPPrior(kernel).noncentred("smooth")
    spread = pyro.sample("spread", pyro.distributions.HalfNormal(expected.new_tensor(0.3)))
    with pyro.plate("counties", len(graph)):
        own = pyro.sample("own", pyro.distributions.Normal(expected.new_zeros(()), 1.0))
        risk = pyro.deterministic("risk", torch.exp(smooth + spread * own), event_dim=0)
        pyro.sample("deaths", pyro.distributions.Poisson(expected * risk), obs=observed)


pyro.set_rng_seed(0)
guide = autoguide.AutoLowRankMultivariateNormal(program)
search = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.995}), Trace_ELBO())
for _ in range(400):
    search.step()
draws = Predictive(program, guide=guide, num_samples=200, return_sites=["risk"])()
risk = draws["risk"].flatten(0, -2).numpy()  # a row for each draw, and a column for each county
print(pd.Series((risk > 1).mean(axis=0), counties.NAME, name="P(risk above average)").nlargest(3))

# %%
figure = gpgraph.plotting.plot_regression(graph, risk.mean(axis=0), risk.std(axis=0), name="relative risk")
figure.savefig("risk.png")

# %% [markdown]
# If the smooth term alone will do, the estimator has it ready-made.

# %%
counts = gpgraph.GraphGPRegressor(graph, likelihood="poisson").fit(graph.nodes, deaths, exposure=births / 1000)
print(counts.predict_table(latent=True).set_axis(counties.NAME).nlargest(3, "mean").round(2))  # per 1,000 births
