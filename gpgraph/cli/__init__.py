"""The `gpgraph` command. Flags and configs become one job object, which is then run.

A mistake in the flags or the files should be reported within a second. So the modules that read files import torch,
scikit-learn, matplotlib and SciPy's subpackages only inside the functions that need them.
"""

import gc
import signal
import sys

__all__ = ["main"]

# New objects between two passes of the garbage collector. At Python's own 700, the passes take a fifth of the time
# of importing pandas or torch, and free next to nothing.
_OBJECTS_PER_COLLECTION = 100_000


def main() -> None:
    """Run the command in `sys.argv`, and exit with its status."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are removed, as on Ctrl-C

    from gpgraph.cli.app import invoke

    status = invoke()
    gc.freeze()  # all files are closed by now, so Python need not search every object for cycles as it exits
    sys.exit(status)
