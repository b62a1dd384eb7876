import gpytorch
import numpy as np
import pyro
import pytest
import torch
from gpytorch import priors
from gpytorch.kernels import RBFKernel, ScaleKernel
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.mcmc.util import initialize_model
from scipy import stats

import gpgraph
from gpgraph import GPGraphWarning, InputError, NumericalError, inference
from gpgraph.estimators.kernels import scaled
from gpgraph.inference.chains import Sampler
from gpgraph.inference.objective import Objective
from gpgraph.inference.warp import Warp
from gpgraph.kernels import DiffusionKernel, GraphMaternKernel
from gpgraph.likelihoods import RobustMaxLikelihood
from gpgraph.models import ExactGraphGP, MarkovGraphGP, VariationalGraphGP
from tests.models.test_kronecker import problem
from tests.reference import close, krige, log_likelihood, matern, moments_match, random_graph, readings, slopes

GRAPH = random_graph(30, 0)
ROWS, Y, _ = readings(GRAPH, 20)
X = torch.cat([GRAPH.index(ROWS), torch.linspace(0, 3, 20).double()[:, None]], dim=1)


def regression(kernel, kind=ExactGraphGP, likelihood=None):
    return kind(X, torch.tensor(Y), kernel, likelihood or gpytorch.likelihoods.GaussianLikelihood(), None)


def on_nodes(**options):
    return GraphMaternKernel(GRAPH, 2, active_dims=[0], **options)


MODELS = {
    "sum": lambda: regression(ScaleKernel(on_nodes()) + RBFKernel(active_dims=[1])),
    "product": lambda: regression(on_nodes() * RBFKernel(active_dims=[1])),
    "markov": lambda: regression(ScaleKernel(on_nodes()), MarkovGraphGP),
    "kronecker": lambda: problem()[0],
}


@pytest.mark.parametrize("name", MODELS)
def test_the_potential_and_its_gradient(name):
    inference.set_default_priors(model := MODELS[name]())
    objective, before = Objective(model), [p.clone() for p in model.parameters()]
    z = objective.start() + 0.2 * torch.randn_like(objective.start())
    value, gradient = objective(z)
    close(gradient, slopes(lambda point: objective(torch.tensor(point))[0], z), 1e-6)
    point = {
        site.name: part.clone().requires_grad_() for site, part in zip(objective.sites, objective.split(z), strict=True)
    }
    potential = initialize_model(inference.pyro_model(model))[1](point)
    close(potential, value)
    close(torch.cat([part.flatten() for part in torch.autograd.grad(potential, list(point.values()))]), gradient)
    assert all(map(torch.equal, before, model.parameters()))
    if name == "sum":
        assert set(point) == {"outputscale", "kernels.0.lengthscale", "nu", "kernels.1.lengthscale", "noise"}


def test_a_fitted_warp_straightens_a_banana_and_is_a_change_of_variables():
    def misfit():
        z, jacobian = warp.inverse(x)
        return (z.square().sum(-1) / 2 + jacobian - energies).std()

    white = torch.randn(400, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x = white * torch.tensor([0.5, 2.0, 1.0]) + torch.outer(white[:, 1] ** 2, torch.tensor([0.5, 0.0, 0.0]))
    warp, energies = Warp(x.mean(0), x.T.cov()), white.square().sum(-1) / 2
    before = misfit()
    warp.fit(x, energies)
    assert misfit() < before / 3
    close(warp(warp.inverse(x)[0])[0], x)
    exact = [torch.autograd.functional.jacobian(lambda z: warp(z)[0], z).slogdet()[1] for z in white[:5]]
    close(warp(white[:5])[1] + warp.root.slogdet()[1], exact)
    close(warp.inverse(warp(white)[0])[1], warp(white)[1])


@pytest.mark.parametrize("width", [1.0, 7.0], ids=["in reach of proposals", "a quarter out of reach"])
def test_proposals_and_trajectories_together_keep_a_skewed_posterior(width):
    """The log of a gamma variable, under a warp that fits it only roughly."""
    torch.manual_seed(0)
    warp = Warp(torch.zeros(1).double(), torch.full((1, 1), width**2).double())
    sampler = Sampler(lambda x: ((x / width).exp() - x / width).sum(), warp, lambda: None)
    sampler.tune(20, 0.7)
    (start,) = sampler.burn_in(10, 1, may_skip_nuts=True)
    assert sampler._schedule.spacing > 1
    draws = sampler.run(2000, start).points[::4, 0] / width
    assert stats.kstest(draws.exp(), "expon").pvalue > 1e-3


def two_parameters(prior=None):
    kernel = on_nodes(lengthscale_prior=prior or priors.LogNormalPrior(1.0, 0.7))
    kernel.raw_nu.requires_grad_(False)
    return regression(
        kernel, likelihood=gpytorch.likelihoods.GaussianLikelihood(noise_prior=priors.GammaPrior(2.0, 10.0))
    )


@pytest.mark.parametrize(
    ("method", "slack"), [(lambda model: inference.nuts(model, 400), 0.15), (inference.svi, 0.25)], ids=["nuts", "svi"]
)
def test_the_posterior_matches_numerical_integration(method, slack):
    grid = np.stack(np.meshgrid(np.linspace(-1, 4, 40), np.linspace(-7, 0.5, 40)), axis=-1).reshape(-1, 2)
    logs = [
        log_likelihood(matern(GRAPH, 2, np.exp(a)), ROWS, Y, np.exp(b))
        + stats.norm.logpdf(a, 1, 0.7)
        + stats.gamma.logpdf(np.exp(b), 2, scale=0.1)
        + b
        for a, b in grid
    ]
    weights = np.exp(logs - np.max(logs))
    mean, std = np.average(grid, 0, weights), np.diag(np.cov(grid.T, aweights=weights)) ** 0.5
    state = torch.get_rng_state()
    draws = method(two_parameters())
    assert torch.equal(state, torch.get_rng_state()) and not pyro.get_param_store().keys()
    samples = np.log([draws.samples[name].flatten() for name in ("lengthscale", "noise")])
    assert (np.abs(samples.mean(axis=1) - mean) < slack * std).all() and (
        np.abs(samples.std(axis=1) / std - 1) < slack
    ).all()


@pytest.mark.filterwarnings("ignore:The sampler")
@pytest.mark.parametrize(
    "prior",
    [
        priors.GammaPrior(2.0, 1.0),
        priors.LogNormalPrior(0.0, 1.0),
        priors.UniformPrior(0.2, 0.9),
        priors.HalfCauchyPrior(2.0),
        priors.HalfNormalPrior(2.0),
        priors.SmoothedBoxPrior(1.0, 3.0, 0.1),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_priors(prior):
    values = inference.nuts(two_parameters(prior), 20, 1).samples["lengthscale"]
    assert values.std() > 0 and prior.log_prob(values).min() > -15


def test_unusable_priors_are_named():
    with pytest.raises(InputError, match="prior on lengthscale"):
        inference.nuts(two_parameters(priors.UniformPrior(-2.0, -1.0)))
    model = two_parameters()
    model.covar_module.register_prior("ratio_prior", priors.NormalPrior(0.0, 1.0), lambda m: m.nu / m.lengthscale)
    with pytest.raises(InputError, match="ratio_prior"):
        inference.pyro_model(model)
    with pytest.raises(InputError, match="set_default_priors"):
        inference.nuts(regression(on_nodes()))


def test_numerical_failures_are_divergences_with_a_warning():
    model = two_parameters()
    inference.fit(model)
    exact, wall = model.log_marginal_likelihood, 1.3 * model.covar_module.lengthscale.item()

    def fragile():
        if model.covar_module.lengthscale > wall:
            raise NumericalError("too long")
        return exact()

    model.log_marginal_likelihood = fragile
    with pytest.warns(GPGraphWarning, match="divergences"):
        draws = inference.nuts(model, 40, 4)
    assert draws.diagnostics()["divergences"] > 0 and draws.samples["lengthscale"].max() <= wall


@pytest.mark.filterwarnings("ignore:The sampler")
def test_predictions_are_the_mixture_over_draws():
    model = gpgraph.GraphGPRegressor(GRAPH, inference="nuts", normalize_y=False, n_draws=20).fit(ROWS, Y)
    columns = (model.draws_.samples[name].flatten().tolist() for name in ("outputscale", "nu", "lengthscale", "noise"))
    parts = [
        (*krige(a * matern(GRAPH, nu, scale), ROWS, Y, noise, np.ones((30, 1))), noise)
        for a, nu, scale, noise in zip(*columns, strict=True)
    ]
    means, covariances = np.array([p[0] for p in parts]), np.array([p[1] + p[2] * np.eye(30) for p in parts])
    covariance, table = covariances.mean(axis=0) + np.cov(means.T, bias=True), model.predict_table()
    close([table["mean"], table["std"] ** 2], [means.mean(axis=0), np.diag(covariance)], 1e-6)
    close(stats.norm.cdf(table.lower, means, np.einsum("kii->ki", covariances) ** 0.5).mean(axis=0), 0.025, 1e-5)
    close(model.predict(return_cov=True)[1], covariance, 1e-6)
    close(model.sample(None, 20_000).std(axis=0) / table["std"], 1.0, 0.03)
    assert set(model.diagnostics_) == {"r_hat", "effective_samples", "divergences"}
    assert model.to_arviz().posterior.nu.shape == (2, 20)


def test_a_bayesian_history_has_wider_error_bars():
    Y = np.sin(np.arange(12) / 2)[:, None] + np.random.default_rng(0).normal(0, 0.3, (12, 4))
    point, mixture = (
        gpgraph.KernelGraphRegressor(random_graph(4, 0), inference=name).fit(None, Y).predict(3, return_std=True)
        for name in ("map", "svi")
    )
    close(mixture[0], point[0], 0.2)
    assert 1 < mixture[1].mean(axis=None) / point[1].mean(axis=None) < 2


@pytest.mark.parametrize("rows", [None, [3, 1, 4]])
def test_the_prior_as_a_pyro_distribution(rows):
    kernel = scaled(GraphMaternKernel(GRAPH, 2, lengthscale=2.0, lengthscale_prior=priors.GammaPrior(2.0, 1.0)), 1.5)
    expected = 1.5 * matern(GRAPH, 2, 2.0)[np.ix_(rows or range(30), rows or range(30))]
    with torch.no_grad():
        prior = inference.GraphGPPrior(kernel, rows and GRAPH.index(rows))
        draws = prior.sample((4000,))
    moments_match(draws, 0.0, expected)
    close(prior.log_prob(draws[:3]), stats.multivariate_normal(cov=expected).logpdf(draws[:3]), 1e-6)

    def program():
        with inference.sampled_priors(kernel):
            return inference.GraphGPPrior(kernel).noncentred("f")

    sites = pyro.poutine.trace(program).get_trace().nodes
    f, scale = sites["f"]["value"].detach().numpy(), sites["lengthscale"]["value"].item()
    close(f @ np.linalg.solve(1.5 * matern(GRAPH, 2, scale), f), sites["f_white"]["value"].square().sum(), 1e-6)


def test_classification_with_hyperpriors_through_pyrogp():
    graph, y = gpgraph.Graph(np.eye(30, k=1)), torch.arange(30) // 10
    kernel = DiffusionKernel(graph, lengthscale_prior=priors.LogNormalPrior(0.0, 1.0), lengthscale=1.0).double()
    model = inference.PyroVariationalGraphGP(VariationalGraphGP(kernel, 12, 3), RobustMaxLikelihood(3), 15)
    with pyro.get_param_store().scope():
        search = SVI(model.model, model.guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
        for _ in range(120):
            search.step(graph.index()[::2], y[::2])
    with torch.no_grad(), model.eval().drawn():
        assert kernel.lengthscale > 2 and (model.likelihood(model(graph.index())).probs.argmax(-1) == y).sum() >= 27


def test_pyrogp_passes_the_exposure_to_the_likelihood():
    x = GRAPH.index()
    counts = torch.arange(len(GRAPH)).double()
    gp = VariationalGraphGP(DiffusionKernel(GRAPH).double(), x)
    model = inference.PyroVariationalGraphGP(gp, gpgraph.likelihoods.PoissonLikelihood(), len(GRAPH))

    def bound(**arguments):
        with pyro.get_param_store().scope():
            return pyro.poutine.trace(model.model).get_trace(x, counts, **arguments).log_prob_sum().item()

    prior = gp(x)
    rates = (prior.mean + prior.variance / 2).exp()
    expected_gain = (counts * np.log(3) - 2 * rates).sum().item()
    close(bound(exposure=torch.full_like(counts, 3.0)) - bound(), expected_gain, 1e-5)


def test_the_prior_takes_integer_and_repeated_nodes_and_refuses_vectorised_draws():
    kernel, rows = (
        GraphMaternKernel(GRAPH, lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0)).double(),
        torch.arange(len(GRAPH)),
    )
    close(inference.GraphGPPrior(kernel, rows.repeat(2)).variance, kernel(GRAPH.index(), diag=True).repeat(2))
    with pytest.raises(InputError, match="one draw"), pyro.plate("particles", 4), inference.sampled_priors(kernel):
        pass


def test_gpytorchs_own_route_keeps_the_gradient_and_a_plain_assignment_is_refused(graph):
    kernel = GraphMaternKernel(graph, 2, lengthscale_prior=priors.LogNormalPrior(0.0, 1.0)).double()
    value = torch.tensor([[3.0]], dtype=torch.float64, requires_grad=True)
    with pyro.condition(data={"lengthscale_prior": value}):
        kernel.pyro_sample_from_prior()(graph.index()).to_dense()[0, 5].backward()
        with pytest.raises(InputError, match="sampled_priors"):
            GraphMaternKernel(graph, lengthscale=2 * value)
    close(value.grad[0], slopes(lambda point: matern(graph, 2, point[0])[0, 5], [3.0]), 1e-6)
