"""Networks with places along their edges, and the kernels and likelihoods of maps."""

from gpgraph.graphs.junctions import Joints
from gpgraph.graphs.lines import Lines
from gpgraph.graphs.metric import MetricGraph, Network
from gpgraph.kernels.bym2 import BetaPrior, BYM2Kernel
from gpgraph.kernels.whittle import WhittleMaternKernel
from gpgraph.likelihoods import BinomialLikelihood, CensoredLikelihood
from gpgraph.persistence.records import Record, recipe

ENTRIES = [
    Record("MetricGraph", MetricGraph, network="source"),
    Record(
        "network",
        Network,
        edges="edges",
        nodes="nodes",
        ends="ends",
        lengths="lengths",
        joints="joints",
        lines="lines",
        opposites="opposites",
    ),
    Record("joints", Joints, edges="edges", fractions="fractions", nodes="nodes"),
    Record("lines", Lines, vertices="vertices", offsets="offsets", crs="crs"),
    recipe(WhittleMaternKernel, "network alpha normalize"),
    recipe(BYM2Kernel, "graph"),
    recipe(BetaPrior, "concentration1 concentration0"),
    recipe(BinomialLikelihood),
    recipe(CensoredLikelihood),
]
