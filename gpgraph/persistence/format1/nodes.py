"""Format 1's estimators for nodes."""

from gpgraph.persistence.format1.common import Upgrades

UPGRADES: Upgrades = {}
