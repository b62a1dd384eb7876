"""Estimators: thin classes that hold their arguments and one `Fit`."""

import sys
from types import ModuleType

import gpgraph

# A pickle names the module of its class. These are the modules that the first release's pickles name.
_FORMER_MODULES = ("classifier", "filters", "panel", "reconstruction", "regressor", "smoother", "variogram")

for _name in _FORMER_MODULES:
    _alias = ModuleType(f"{__name__}.{_name}")
    _alias.__getattr__ = gpgraph.__getattr__  # type: ignore[method-assign]
    sys.modules[_alias.__name__] = _alias
