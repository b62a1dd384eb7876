"""GPyTorch kernels on the nodes of a graph."""

from gpgraph.kernels.identity import IdentityKernel
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.kernels.matrix import CovarianceKernel, NetworkAutocorrelationKernel, SmoothedFeatureKernel
from gpgraph.kernels.multitask import GraphMultitaskKernel, NystromKernel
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
from gpgraph.kernels.variogram import EmpiricalVariogramKernel

__all__ = [
    "BandRejectKernel",
    "BandlimitedKernel",
    "CovarianceKernel",
    "DiffusionKernel",
    "EmpiricalVariogramKernel",
    "GraphFilterKernel",
    "GraphMaternKernel",
    "GraphMultitaskKernel",
    "IdentityKernel",
    "InverseCosineKernel",
    "LaplacianSpectralKernel",
    "NetworkAutocorrelationKernel",
    "NystromKernel",
    "RandomWalkKernel",
    "RegularizedLaplacianKernel",
    "SmoothedFeatureKernel",
]
