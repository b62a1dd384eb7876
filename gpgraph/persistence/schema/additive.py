"""The terms of the additive model."""

from gpgraph import kernels
from gpgraph.graphs.features import NodeFeatures, Score
from gpgraph.inference.self_training import SelfTrained
from gpgraph.likelihoods.varying import VaryingNoiseLikelihood
from gpgraph.persistence.records import Record, recipe

ENTRIES = [
    Record("score", Score, knots="knots", scores="scores"),
    Record("node features", NodeFeatures, names="names", table="table", scores="scores", curved="curved"),
    Record("self-trained", SelfTrained, weight="weight", logits="logits"),
    recipe(kernels.LearnedSpectrumKernel, "graph normalize num_eigenpairs scale_components"),
    recipe(kernels.MarkovSpectrumKernel, "graph order normalize scale_components"),
    recipe(kernels.SmoothEffectsKernel, "features anchors"),
    recipe(kernels.CurvesKernel, "features"),
    recipe(kernels.InteractionKernel, "first second"),
    recipe(kernels.TwinKernel, "graph"),
    recipe(VaryingNoiseLikelihood, "features floor"),
]
