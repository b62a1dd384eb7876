"""Everything that a saved model may hold. Each module of this package lists the `ENTRIES` of one family.

Loading builds only what is listed here, so a file cannot name code to run.
"""

import pkgutil
from importlib import import_module

from gpgraph.persistence.records import Recipe, Record

_ENTRIES = [
    entry for each in pkgutil.iter_modules(__path__) for entry in import_module(f"{__name__}.{each.name}").ENTRIES
]

RECORDS = {entry.saved_as: entry for entry in _ENTRIES if isinstance(entry, Record)}
RECIPES = {entry.saved_as: entry for entry in _ENTRIES if isinstance(entry, Recipe)}
RECORD_OF = {entry.kind: entry for entry in RECORDS.values()}
RECIPE_OF = {entry.kind: entry for entry in RECIPES.values()}
