"""Format 1's estimators for time."""

from gpgraph.persistence.format1.common import Upgrades

UPGRADES: Upgrades = {}
