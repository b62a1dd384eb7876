"""How much memory a job may plan on."""

import math
import os
from functools import cache
from pathlib import Path

from gpgraph.errors import InputError, TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 1e6  # floats, which is 8 MB


def budget() -> float:
    """The bytes that a job may use: `GPGRAPH_MEMORY_GB` if set, else half of what the machine or its container has.

    The total is used, not what is free at the moment, so that the same job makes the same choices every time.
    """
    setting = os.environ.get("GPGRAPH_MEMORY_GB")
    if not setting:
        return _installed_bytes() / 2
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes >= 0:
        raise InputError(f"GPGRAPH_MEMORY_GB is {setting!r}: set it to a number of gigabytes, such as 8.")
    return gigabytes * 1e9


@cache
def _installed_bytes() -> int:
    import psutil  # here, so that the command line starts quickly

    total = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        text = path.read_text().strip() if os.access(path, os.R_OK) else ""
        if text.isdigit():
            total = min(total, int(text))
    return total


def fits(floats: float) -> bool:
    """Whether this many float64 numbers are within the budget."""
    return floats < _ALWAYS_FITS or 8 * floats <= budget()


def require(floats: float, what: str, instead: str) -> None:
    """Refuse to go on unless `floats` numbers fit. The error says `what` needs them, and what to do `instead`."""
    if not fits(floats):
        raise TooLargeError(
            f"{what} needs about {8 * floats / 1e9:,.1f} GB, and the limit is {budget() / 1e9:,.1f} GB "
            f"(GPGRAPH_MEMORY_GB changes it): {instead}."
        )
