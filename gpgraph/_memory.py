"""How much memory a job may plan on."""

import os
from pathlib import Path

import psutil

from gpgraph.errors import InputError, TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def budget() -> float:
    """Bytes: `GPGRAPH_MEMORY_GB` if set, else half of what the machine or its container has.

    The total is used, not what is free at the moment, so that the same job makes the same choices every time.
    """
    setting = os.environ.get("GPGRAPH_MEMORY_GB")
    if setting:
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"GPGRAPH_MEMORY_GB is {setting!r}: set it to a number of gigabytes.") from None
    total = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        text = path.read_text().strip() if os.access(path, os.R_OK) else ""
        if text.isdigit():
            total = min(total, int(text))
    return total / 2


def fits(floats: float) -> bool:
    return floats < 1e6 or 8 * floats <= budget()


def require(floats: float, what: str, instead: str) -> None:
    """Refuse to go on if `floats` float64 numbers exceed the budget."""
    if not fits(floats):
        raise TooLargeError(
            f"{what} needs about {8 * floats / 1e9:,.1f} GB, and the limit is {budget() / 1e9:,.1f} GB "
            f"(GPGRAPH_MEMORY_GB changes it): {instead}."
        )
