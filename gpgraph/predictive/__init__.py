"""Predictive distributions. Users meet only `Predictive`; the estimators build it from the unlabelled ones."""

from gpgraph.predictive.labelled import Predictive

__all__ = ["Predictive"]
