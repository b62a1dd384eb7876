"""The Matérn kernel with any ν as a sum of a few Markov fields (Bolin, Simas and Xiong, 2024).

With B = I + L / shift and ν = q + α for a whole q, B^-ν = B^-q B^-α. A rational function of B stands for B^-α, and each
of its partial fractions, times B^-q, has a sparse inverse.
"""

import math
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from gpgraph.graphs import Graph
from gpgraph.kernels.fields import MarkovField, Nodes, Scales, resolvent_field, shifted_log_determinant
from gpgraph.linalg import rational
from gpgraph.linalg.spectral import eigenvalue_bound


def spectrum_ratio(graph: Graph, normalized: bool, shift: Tensor) -> Tensor:
    """A bound on the largest eigenvalue of I + L / shift, whose smallest is 1."""
    return 1 + eigenvalue_bound(graph, normalized) / shift.reshape(())


def fractional_fields(
    graph: Graph, normalized: bool, shift: Tensor, nu: Tensor, poles: int | None, nodes: Nodes, scales: Scales
) -> list[MarkovField]:
    """Fields whose sum has the covariance (I + L / shift)^-ν, times `scales`, to within `rational.TOLERANCE`.

    Args:
        graph: the graph.
        normalized: whether L is its normalised Laplacian.
        shift: 2ν/κ², one differentiable number.
        nu: ν, one differentiable number.
        poles: the number of partial fractions, or None for as many as the tolerance needs.
        nodes: reads the node numbers from inputs.
        scales: gives a factor for each node.

    Raises:
        NumericalError: if the shift is too small for any number of poles.
    """
    shift = shift.reshape(()).cpu().double()
    nu = nu.reshape(()).cpu().double()
    ratio = spectrum_ratio(graph, normalized, shift)
    if not (ratio <= rational.LARGEST_RATIO and nu.isfinite()):
        raise rational.too_long()
    whole = max(math.ceil(nu.item()) - 1, 0)
    fractions = rational.inverse_power(nu - whole, ratio, poles or rational.poles_needed(ratio.item()))

    @cache
    def common_log_determinant() -> Tensor:
        return whole * shifted_log_determinant(graph, normalized, shift.reshape(1)) if whole else shift.new_zeros(())

    def log_determinant(pole_shift: Tensor) -> Tensor:
        return common_log_determinant() + shifted_log_determinant(graph, normalized, pole_shift.reshape(1))

    # The constant gives constant · B^-q, and each partial fraction gives residue · B^-q (B + pole I)^-1.
    first = resolvent_field(graph, normalized, [(shift, whole)], nodes, scales)
    first = replace(first, log_determinant=common_log_determinant)
    fields = [first.scaled(torch.sqrt(fractions.constant * shift**whole))]
    for residue, pole in zip(fractions.residues, fractions.poles, strict=True):
        pole_shift = shift * (1 + pole)
        field = resolvent_field(graph, normalized, [(shift, whole), (pole_shift, 1)], nodes, scales)
        field = replace(field, log_determinant=partial(log_determinant, pole_shift))
        fields.append(field.scaled(torch.sqrt(residue * shift ** (whole + 1))))
    return fields
