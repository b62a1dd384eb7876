"""Every public name says what it takes and returns, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest

import gpgraph
from tests.reference import ROOT
from tests.test_api import exported, members

WITH_EXAMPLES = [
    module.name
    for module in pkgutil.walk_packages(gpgraph.__path__, "gpgraph.")
    if not module.ispkg and ">>>" in (ROOT / f"{module.name.replace('.', '/')}.py").read_text()
]


def lacking(value):
    """What the docstring of a class or function leaves out."""
    text = inspect.getdoc(value) or ""
    if not text:
        yield "a docstring"
    if inspect.isclass(value) and issubclass(value, Exception):
        return
    if inspect.isclass(value) and ">>>" not in text:
        yield "an example"
    signature = inspect.signature(value)
    for name in signature.parameters:
        if name not in ("self", "cls", "args", "kwargs") and name[0] != "_" and not re.search(rf"\n +\**{name}:", text):
            yield f"the argument {name}"
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None") and "Returns:" not in text:
        yield "Returns"


def test_every_public_name_is_documented():
    problems = set()
    for _, value in exported():
        if not value.__module__.startswith("gpgraph"):
            continue
        methods = (
            [member for _, member in members(value) if inspect.isfunction(member)] if inspect.isclass(value) else []
        )
        for each in (value, *methods):
            problems |= {f"{each.__module__}.{each.__qualname__} lacks {gap}" for gap in lacking(each)}
    assert not problems, "\n".join(sorted(problems))


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(importlib.import_module(module))
    assert result.attempted and not result.failed
