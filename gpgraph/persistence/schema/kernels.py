"""The kernels, likelihoods and priors that any estimator may hold."""

from gpytorch import kernels as stock
from gpytorch import priors
from gpytorch.likelihoods import GaussianLikelihood

from gpgraph import kernels, likelihoods
from gpgraph.inference.calibration import Calibration
from gpgraph.kernels.identity import DiagonalKernel
from gpgraph.kernels.matrix import RootKernel
from gpgraph.persistence.records import Recipe, recipe

_SPECTRAL = "graph laplacian normalize num_eigenpairs scale_components"

ENTRIES = [
    recipe(kernels.GraphMaternKernel, _SPECTRAL),
    recipe(kernels.DiffusionKernel, _SPECTRAL),
    recipe(kernels.RegularizedLaplacianKernel, _SPECTRAL),
    recipe(kernels.InverseCosineKernel, _SPECTRAL),
    recipe(kernels.RandomWalkKernel, f"{_SPECTRAL} p"),
    recipe(kernels.BandlimitedKernel, f"{_SPECTRAL} lambda_max"),
    recipe(kernels.BandRejectKernel, "graph laplacian normalize k l scale_components"),
    recipe(kernels.GraphFilterKernel, f"{_SPECTRAL} filter"),
    recipe(kernels.NetworkAutocorrelationKernel, "graph normalize"),
    recipe(kernels.IdentityKernel, "graph"),
    recipe(kernels.GraphMultitaskKernel, "time_kernel graph_kernel nodes"),
    recipe(kernels.NystromKernel, "base_kernel landmarks"),
    recipe(kernels.CovarianceKernel, "covariance"),
    recipe(kernels.SmoothedFeatureKernel, "root"),
    recipe(kernels.EmpiricalVariogramKernel, "root"),
    Recipe("RootKernel", RootKernel, "root"),
    Recipe("DiagonalKernel", DiagonalKernel, "num_nodes"),
    recipe(stock.ScaleKernel, "base_kernel"),
    recipe(stock.AdditiveKernel, "kernels"),
    recipe(stock.ProductKernel, "kernels"),
    recipe(stock.ConstantKernel),
    recipe(stock.CosineKernel),
    recipe(stock.LinearKernel, "ard_num_dims"),
    recipe(stock.RBFKernel, "ard_num_dims"),
    recipe(stock.RQKernel, "ard_num_dims"),
    recipe(stock.PeriodicKernel, "ard_num_dims"),
    recipe(stock.MaternKernel, "ard_num_dims nu"),
    recipe(stock.PiecewisePolynomialKernel, "ard_num_dims q"),
    recipe(stock.PolynomialKernel, "power"),
    recipe(GaussianLikelihood),
    recipe(likelihoods.StudentTLikelihood),
    recipe(likelihoods.PoissonLikelihood),
    recipe(likelihoods.NegativeBinomialLikelihood),
    recipe(likelihoods.RobustMaxLikelihood, "num_classes epsilon"),
    recipe(likelihoods.SoftmaxLikelihood, "num_classes"),
    Recipe("Calibration", Calibration, "frequencies"),
    recipe(priors.NormalPrior, "loc scale"),
    recipe(priors.LogNormalPrior, "loc scale"),
    recipe(priors.GammaPrior, "concentration rate"),
    recipe(priors.UniformPrior, "low high"),
    recipe(priors.HalfCauchyPrior, "scale"),
    recipe(priors.HalfNormalPrior, "scale"),
    recipe(priors.SmoothedBoxPrior, "a b sigma"),
]
