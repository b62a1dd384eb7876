"""Kalman recursions on tensors. For tables and streams, use the filters in `gpgraph` itself."""

from gpgraph.filters.spacetime import SpaceTimePrior

__all__ = ["SpaceTimePrior"]
