"""YAML configs. Inputs are found relative to the config, or else to the working folder, where outputs go too."""

import os
import re
from collections.abc import Hashable
from pathlib import Path

import yaml

from gpgraph.cli.jobs import COMMANDS, INPUTS, OUTPUTS, Job
from gpgraph.errors import InputError
from gpgraph.io.text import read_bytes, to_utf8

_MOST_BYTES = 2**20
_NULLS = ("", "~", "null", "Null", "NULL")


class _Loader(yaml.BaseLoader):
    """Every value stays text for the job to validate, so that `no` and `007` survive as column names."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        seen = set()
        for key, _ in node.value:
            name = str(key.value).replace("-", "_")
            if name in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def _parsed(path: Path) -> object:
    data = read_bytes(path)
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is over the limit of 1 MiB for a config: check that it is the right file.")
    try:
        return yaml.load(to_utf8(data, path, None, "save it as UTF-8").decode(), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        raise InputError(f"{where}: not valid YAML ({getattr(error, 'problem', 'unreadable')}); correct it.") from None


def _file_name(config: Path, key: str, value: str) -> str:
    """With variables expanded, and beside the config if that has such an input."""
    name = os.path.expanduser(os.path.expandvars(value))
    unset = re.search(r"\$\{(\w+)\}", name)
    if unset:
        raise InputError(f"{config}: {key!r} uses the environment variable {unset[1]}; set it.")
    return str(config.parent / name) if key in INPUTS and (config.parent / name).is_file() else name


def read_config(path: Path) -> tuple[type[Job], dict[str, object]]:
    """The kind of job, and its options as text that has yet to be validated."""
    config = _parsed(path)
    command = config.pop("command", None) if isinstance(config, dict) else None
    if not isinstance(config, dict) or not isinstance(command, str) or command not in COMMANDS:
        raise InputError(f"{path} must name its job, as in 'command: regress'; the commands are {', '.join(COMMANDS)}.")
    values = {key.replace("-", "_"): value for key, value in config.items() if value not in _NULLS}
    if config.get("weight") in _NULLS:  # elsewhere a null is the default, but the default weight is a detected one
        values["weight"] = "none"
    for key, value in values.items():
        if isinstance(value, dict) or (isinstance(value, list) and not all(isinstance(item, str) for item in value)):
            raise InputError(f"{path}: {key!r} is nested; give one value, or a list of names.")
        names_a_file = key in (*INPUTS, *OUTPUTS) and (command, key) != ("regress", "model")
        if names_a_file and isinstance(value, str):
            values[key] = _file_name(path, key, value)
    return COMMANDS[command], values
