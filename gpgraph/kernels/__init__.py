"""GPyTorch kernels on the nodes of a graph."""

from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.kernels.matrix import CovarianceKernel, NetworkAutocorrelationKernel, SmoothedFeatureKernel
from gpgraph.kernels.spectral import (
    BandlimitedKernel,
    BandRejectKernel,
    DiffusionKernel,
    GraphFilterKernel,
    GraphMaternKernel,
    InverseCosineKernel,
    RandomWalkKernel,
    RegularizedLaplacianKernel,
)

__all__ = [
    "BandRejectKernel",
    "BandlimitedKernel",
    "CovarianceKernel",
    "DiffusionKernel",
    "GraphFilterKernel",
    "GraphMaternKernel",
    "InverseCosineKernel",
    "LaplacianSpectralKernel",
    "NetworkAutocorrelationKernel",
    "RandomWalkKernel",
    "RegularizedLaplacianKernel",
    "SmoothedFeatureKernel",
]
