"""Posteriors over hyperparameters, and the choice of sensors, on the San Jose traffic splits."""

import warnings

import gpytorch
import numpy as np
import pyro
import torch
from gpytorch.priors import LogNormalPrior
from pyro.infer import MCMC, NUTS
from scipy import stats

import gpgraph
from benchmarks.common import mean_of, show, timed
from benchmarks.traffic import load
from gpgraph import inference
from gpgraph.datasets import road_graph
from gpgraph.kernels import GraphMaternKernel
from gpgraph.models import ExactGraphGP


def traffic():
    graph, speeds, parts = load()
    table = {}
    for method in ("map", "svi", "nuts"):
        rows, diagnostics = [], []
        for train, test in parts:
            model, seconds = timed(gpgraph.GraphGPRegressor(graph, inference=method).fit, train, speeds[train])
            y, found = speeds[test], model.predict_table(test)
            scores = {"rmse": gpgraph.metrics.rmse(y, found["mean"]), "nll": -model.log_density(test, y).mean()}
            rows.append(scores | {"coverage": np.mean((found.lower <= y) & (y <= found.upper)), "seconds": seconds})
            diagnostics.append(getattr(model, "diagnostics_", {}))
        table[method] = mean_of(rows)
    table["nuts"] |= {
        "worst R-hat": max(d["r_hat"] for d in diagnostics),
        "divergences": sum(d["divergences"] for d in diagnostics),
    }
    show(table, "Inference")


def _peer_draws(graph, rows, y, priors):
    """Stock NUTS by GPyTorch's usual route, with the same priors, and two chains of 200 draws."""
    from benchmarks.peer import PeerGP

    model = PeerGP(graph.adjacency, rows, y)
    model.likelihood.noise_covar.register_constraint("raw_noise", gpytorch.constraints.Positive())
    owners = {"outputscale": model.covar_module, "noise": model.likelihood} | dict.fromkeys(
        ("nu", "lengthscale"), model.covar_module.base_kernel
    )
    for name, owner in owners.items():
        owner.register_prior(f"{name}_prior", priors[name], name)

    def program():
        drawn = model.pyro_sample_from_prior()
        pyro.sample("y", drawn.likelihood(drawn(*model.train_inputs)), obs=model.train_targets)

    chains = []
    for _ in range(2):
        run = MCMC(NUTS(program), 200, 100, disable_progbar=True)
        run.run()
        chains.append(run.get_samples())
    return inference.Draws(
        {name: torch.stack([chain[name] for chain in chains]) for name in chains[0]}, torch.zeros(2, 200)
    )


def sampler_speed():
    graph, speeds, parts = load()
    rows, y = parts[0][0].to_numpy(), speeds[parts[0][0]].to_numpy()
    model, own_seconds = timed(gpgraph.GraphGPRegressor(graph, inference="nuts").fit, rows, y)
    priors = {
        name.split(".")[-1].removesuffix("_prior"): LogNormalPrior(prior.loc.squeeze(), prior.scale.squeeze())
        for name, _, prior, *_ in model.model_.named_priors()
    }
    pyro.set_rng_seed(0)
    runs = {
        "GeometricKernels + GPyTorch + Pyro": timed(_peer_draws, graph, rows, y, priors),
        "gpgraph": (model.draws_, own_seconds),
    }
    table = {}
    for name, (draws, seconds) in runs.items():
        effective = draws.diagnostics()["effective_samples"]
        table[name] = {"effective draws": effective, "seconds": seconds, "per second": effective / seconds}
    peer, own = table.values()
    show(table | {"times more": {"per second": own["per second"] / peer["per second"]}})


def calibration(simulations=100):
    """Simulation-based calibration: the true value's rank among thinned draws must be uniform."""
    graph, ranks = road_graph(25)[0], {"lengthscale": [], "noise": []}
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "The sampler")
    for seed in range(simulations):
        priors = {"lengthscale": LogNormalPrior(1.0, 0.6), "noise": LogNormalPrior(-2.0, 0.6)}
        truth = {name: prior.sample().item() for name, prior in priors.items()}
        kernel = GraphMaternKernel(
            graph, 2, lengthscale=truth["lengthscale"], lengthscale_prior=priors["lengthscale"]
        ).double()
        kernel.raw_nu.requires_grad_(False)
        y = inference.GraphGPPrior(kernel).sample() + truth["noise"] ** 0.5 * torch.randn(25)
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_prior=priors["noise"])
        draws = inference.nuts(ExactGraphGP(graph.index(), y, kernel, likelihood, None), 57, 1, seed)
        for name, value in truth.items():
            ranks[name].append(int((draws.samples[name].flatten()[::3] < value).sum()))
    counts = {name: np.bincount(np.array(values) // 4, minlength=5) for name, values in ranks.items()}
    table = {
        name: {"ranks, in fifths": " ".join(map(str, c)), "p of uniformity": stats.chisquare(c).pvalue}
        for name, c in counts.items()
    }
    show(table, f"{simulations} simulations")
    if min(row["p of uniformity"] for row in table.values()) < 0.005:
        raise SystemExit("Simulation-based calibration failed.")


def sensor_placement():
    """Ten random sensors, then four rounds of ten suggested, against fifty random ones; all training nodes."""
    graph, speeds, parts = load()
    rng, rows = np.random.default_rng(0), []

    def fitted(nodes):
        return gpgraph.GraphGPRegressor(graph).fit(nodes, speeds[nodes])

    for train, test in parts:
        chosen = train[rng.permutation(len(train))[:10]]
        for _ in range(4):
            chosen = chosen.append(fitted(chosen).suggest(10, X=speeds.index, candidates=train.difference(chosen)))
        errors = [
            gpgraph.metrics.rmse(speeds[test], fitted(nodes).predict(test))
            for nodes in (chosen, *(rng.choice(train, 50, replace=False) for _ in range(20)))
        ]
        rows.append({"10 random, then 40 by suggest": errors[0], "random, mean of 20 draws": np.mean(errors[1:])})
    show({name: {"rmse": value} for name, value in mean_of(rows).items()}, "50 sensors")
