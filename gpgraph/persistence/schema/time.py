"""Panels and filters."""

from gpgraph.filters.dynamics import KernelModel, KrigedModel
from gpgraph.persistence.records import Recipe

ENTRIES = [
    Recipe("KernelModel", KernelModel, "kernel"),
    Recipe("KrigedModel", KrigedModel, "kernel state_kernel level_kernel transition instantaneous"),
]
