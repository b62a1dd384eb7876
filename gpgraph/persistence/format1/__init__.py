"""Format 1, which stored an estimator's attributes by name. The pickles of that release hold the same attributes."""

from gpgraph.estimators.estimator import Estimator
from gpgraph.persistence.format1 import nodes, time
from gpgraph.persistence.format1.common import State

_UPGRADES = nodes.UPGRADES | time.UPGRADES


def upgrade(estimator: Estimator, state: State) -> None:
    """Give an estimator, which already has its arguments, the fit that `state` describes."""
    kind = next(kind for kind in type(estimator).__mro__ if kind in _UPGRADES)
    _UPGRADES[kind](estimator, state)


def is_fitted_state(estimator: Estimator, name: str) -> bool:
    """Whether an attribute is one that `upgrade` replaces, and not an argument or something that a user has added."""
    if name.startswith(("_metadata", "_skl", "_parent")):  # scikit-learn's routing and callbacks
        return False
    return name.startswith("_") or isinstance(getattr(type(estimator), name, None), property)
