"""GPyTorch kernels on the nodes of a graph."""

from gpgraph.kernels.bym2 import BYM2Kernel
from gpgraph.kernels.effects import CurvesKernel, InteractionKernel, SmoothEffectsKernel, TwinKernel, node_features
from gpgraph.kernels.identity import IdentityKernel
from gpgraph.kernels.laplacian import LaplacianSpectralKernel
from gpgraph.kernels.learned import LearnedSpectrumKernel, MarkovSpectrumKernel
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
from gpgraph.kernels.terms import Term
from gpgraph.kernels.variogram import EmpiricalVariogramKernel
from gpgraph.kernels.whittle import WhittleMaternKernel

__all__ = [
    "BYM2Kernel",
    "BandRejectKernel",
    "BandlimitedKernel",
    "CovarianceKernel",
    "CurvesKernel",
    "DiffusionKernel",
    "EmpiricalVariogramKernel",
    "GraphFilterKernel",
    "GraphMaternKernel",
    "GraphMultitaskKernel",
    "IdentityKernel",
    "InteractionKernel",
    "InverseCosineKernel",
    "LaplacianSpectralKernel",
    "LearnedSpectrumKernel",
    "MarkovSpectrumKernel",
    "NetworkAutocorrelationKernel",
    "NystromKernel",
    "RandomWalkKernel",
    "RegularizedLaplacianKernel",
    "SmoothEffectsKernel",
    "SmoothedFeatureKernel",
    "Term",
    "TwinKernel",
    "WhittleMaternKernel",
    "node_features",
]
