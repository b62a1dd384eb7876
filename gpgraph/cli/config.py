"""YAML configs. Inputs are found relative to the config, or else to the working folder, where outputs go too."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

from gpgraph.cli.jobs import COMMANDS, INPUTS, OUTPUTS, Job
from gpgraph.errors import InputError
from gpgraph.io.text import read_bytes, to_utf8

_MOST_BYTES = 2**20
_NULLS = ("", "~", "null", "Null", "NULL")


class _Loader(yaml.BaseLoader):
    """Every value stays text for the job to validate, so that `no` and `007` survive as column names."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        names = [str(key.value).replace("-", "_") for key, _ in node.value]
        if repeated := [key for (key, _), name in zip(node.value, names, strict=True) if names.count(name) > 1]:
            raise yaml.MarkedYAMLError(
                problem=f"{repeated[-1].value!r} is given twice", problem_mark=repeated[-1].start_mark
            )
        return super().construct_mapping(node, deep)


def read_config(path: Path) -> tuple[type[Job], dict[str, Any]]:
    if len(data := read_bytes(path)) > _MOST_BYTES:
        raise InputError(f"{path} is over the limit of 1 MiB for a config: check that it is the right file.")
    try:
        config = yaml.load(to_utf8(data, path, None, "save it as UTF-8").decode(), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        line = f", line {error.problem_mark.line + 1}" if getattr(error, "problem_mark", None) else ""  # type: ignore[union-attr]
        raise InputError(
            f"{path}{line}: not valid YAML ({getattr(error, 'problem', 'unreadable')}); correct it."
        ) from None
    if (
        not isinstance(config, dict)
        or not isinstance(command := config.pop("command", None), str)
        or command not in COMMANDS
    ):
        raise InputError(f"{path} must name its job, as in 'command: regress'; the commands are {', '.join(COMMANDS)}.")
    values = {key.replace("-", "_"): value for key, value in config.items() if value not in _NULLS}
    if config.get("weight") in _NULLS:  # elsewhere a null is the default, but the default weight is a detected one
        values["weight"] = "none"
    for key, value in values.items():
        if isinstance(value, dict) or (isinstance(value, list) and not all(isinstance(item, str) for item in value)):
            raise InputError(f"{path}: {key!r} is nested; give one value, or a list of names.")
        if isinstance(value, str) and key in (*INPUTS, *OUTPUTS) and (key != "model" or command != "regress"):
            values[key] = value = os.path.expanduser(os.path.expandvars(value))
            if unset := re.search(r"\$\{(\w+)\}", value):
                raise InputError(f"{path}: {key!r} uses the environment variable {unset[1]}; set it.")
            if key in INPUTS and (path.parent / value).is_file():
                values[key] = str(path.parent / value)
    return COMMANDS[command], values
