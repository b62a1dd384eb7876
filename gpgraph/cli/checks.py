"""Mistakes in a job's paths, found before the work rather than after it."""

import os
from pathlib import Path

from gpgraph.cli.jobs import INPUTS, OUTPUTS, PICTURES, Job, flag
from gpgraph.errors import InputError
from gpgraph.io.output import check_format
from gpgraph.io.text import read_bytes

_PICTURE_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def _check_output(name: str, path: Path) -> None:
    is_writable = os.access(path if path.exists() else path.parent, os.W_OK)
    if path.is_dir() or not path.parent.is_dir() or not is_writable:
        raise InputError(
            f"{path} cannot be written: give {flag(name)} a file name in a folder that exists and is writable."
        )
    if name in PICTURES and path.suffix.lower() not in _PICTURE_FORMATS:
        raise InputError(f"{path} is not a kind of picture: end {flag(name)} in one of {', '.join(_PICTURE_FORMATS)}.")
    if name == "report" and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} would not open in a browser: end --report in .html.")
    if name == "output":
        check_format(path)


def _check_model(path: Path) -> None:
    """Refuse a file that is no saved model, or is cut short. Only its header is read, which needs no torch."""
    import safetensors

    if not path.is_file() or not os.access(path, os.R_OK):
        read_bytes(path)  # for the usual error
    try:
        with safetensors.safe_open(os.fspath(path), "numpy") as file:
            is_model = (file.metadata() or {}).get("format") == "gpgraph"
    except (safetensors.SafetensorError, OSError):
        is_model = False
    if not is_model:
        raise InputError(f"{path} is damaged or is not a saved gpgraph model: name a file written by --save.")


def check_paths(job: Job) -> None:
    """Refuse an output that cannot be written or would overwrite another of the job's files, and a damaged model."""
    inputs = job.paths(INPUTS)
    for name in ("model", "resume"):
        if name in inputs:
            _check_model(inputs[name])
    if "readings" in inputs and inputs["edges"].resolve() == inputs["readings"].resolve():
        raise given_twice(inputs["edges"])
    uses = {path.resolve(): name for name, path in inputs.items() if path.is_file()}
    for name, path in job.paths(OUTPUTS).items():
        is_device = path.exists() and not path.is_file() and not path.is_dir()
        if is_device:
            continue
        earlier_use = uses.setdefault(path.resolve(), name)
        updates_state = earlier_use == "resume" and name == "save"
        if earlier_use != name and not updates_state:
            raise InputError(
                f"{path} is given both as {earlier_use} and as {flag(name)}: choose another name for the output."
            )
        _check_output(name, path)


def given_twice(path: Path) -> InputError:
    """The error for a table of readings that was also named as EDGES."""
    return InputError(f"{path} is given twice: name the edge file first, or knn:8 to use coordinates.")
