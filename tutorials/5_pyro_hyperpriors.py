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
deaths, births = counties.SID74, counties.BIR74

# %% [markdown]
# ## Averaging over hyperparameters
#
# From twenty counties the lengthscale is anyone's guess. `inference="nuts"` carries that doubt into the error bars.

# %%
root_rate = np.sqrt(1000 * (deaths + 0.5) / births)
few = root_rate.sample(20, random_state=0)
for method in ("map", "nuts"):
    model = gpgraph.GraphGPRegressor(graph, inference=method).fit(few.index, few)
    rest = root_rate.drop(few.index)
    print(method, gpgraph.metrics.scores(rest, *model.predict(rest.index, return_std=True)))
print(model.diagnostics_)
print("lengthscale, 5% to 95%:", np.quantile(model.draws_.samples["lengthscale"], [0.05, 0.95]).round(1))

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
expected, observed = (torch.tensor(c.to_numpy(float)) for c in (births * deaths.sum() / births.sum(), deaths))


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
search = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.03, "lrd": 0.998}), Trace_ELBO())
for _ in range(1000):
    search.step()
risk = Predictive(program, guide=guide, num_samples=300, return_sites=["risk"])()["risk"].flatten(0, -2).numpy()
print(pd.Series((risk > 1).mean(axis=0), counties.NAME, name="P(risk above average)").nlargest(3))

# %%
figure = gpgraph.plotting.plot_regression(graph, risk.mean(axis=0), risk.std(axis=0), name="relative risk")
figure.savefig("risk.png")
figure

# %% [markdown]
# If the smooth term alone will do, the estimator has it ready-made.

# %%
counts = gpgraph.GraphGPRegressor(graph, likelihood="poisson").fit(graph.nodes, deaths, exposure=births / 1000)
print(counts.predict_table(latent=True).set_axis(counties.NAME).nlargest(3, "mean").round(2))  # per 1,000 births
