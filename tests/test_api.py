"""Public names, signatures and flags are promises. `python -m tests.test_api` adds the new ones to the record."""

import ast
import inspect
import re
from pathlib import Path

import pytest
from typer.main import get_command

import gpgraph
from gpgraph.cli.app import app

RECORD = Path(__file__).parent / "fixtures" / "api.txt"
Parameter = inspect.Parameter
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def signature(function):
    own = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in own.parameters.values()]
    return own.replace(parameters=parameters, return_annotation=own.empty)


def exported():
    for module in (gpgraph, *(getattr(gpgraph, name) for name in gpgraph._PACKAGES)):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def members(kind):
    """The public members that gpgraph itself defines."""
    for member, attribute in inspect.getmembers_static(kind):
        home = next(base for base in kind.__mro__ if member in vars(base))
        if not member.startswith("_") and home.__module__.startswith("gpgraph"):
            yield member, getattr(attribute, "__func__", attribute)


def flags():
    for name, command in get_command(app).commands.items():
        for parameter in command.params:
            yield name, parameter.opts + parameter.secondary_opts, str(parameter.default)


def surface():
    for name, value in exported():
        if not value.__module__.startswith("gpgraph") or (inspect.isclass(value) and issubclass(value, Exception)):
            yield name
            continue
        yield f"{name}{signature(value)}"
        for member, attribute in members(value) if inspect.isclass(value) else ():
            yield f"{name}.{member}{signature(attribute) if inspect.isfunction(attribute) else ''}"
    for command, spellings, default in flags():
        yield f"gpgraph {command} {' '.join(spellings)} = {default}"


def broken_calls(recorded, current):
    """The ways in which a call written against the `recorded` signature would fail or change under the `current`."""
    old, new = (ast.parse(f"def f{re.sub(r'<[^>]*>', '...', text)}: pass").body[0].args for text in (recorded, current))
    (old_order, old_defaults), (new_order, new_defaults) = arguments(old), arguments(new)
    problems = []
    if new_order[: len(old_order)] != old_order:
        problems.append(f"the positional arguments were {old_order}")
    for name, default in old_defaults.items():
        if name not in new_defaults:
            problems.append(f"{name} is gone")
        elif default is not None and new_defaults[name] != default:
            problems.append(f"{name} defaulted to {default}")
    problems += [
        f"{name} is required" for name, value in new_defaults.items() if value is None and name not in old_defaults
    ]
    if old.vararg and not new.vararg:
        problems.append("it took any number of arguments")
    if (
        old.kwarg
        and not new.kwarg
        and not (old.kwarg.arg == "extra" and {"noise_std", "exposure"} <= set(new_defaults))
    ):
        problems.append("it took other keywords")  # `extra` only ever stood for those two
    return problems


def arguments(parsed):
    """The positional names in order, and each name's default as text; None if it has none."""
    order = [each.arg for each in parsed.posonlyargs + parsed.args]
    defaults = [None] * (len(order) - len(parsed.defaults)) + parsed.defaults + parsed.kw_defaults
    names = order + [each.arg for each in parsed.kwonlyargs]
    return order, {name: value and ast.unparse(value) for name, value in zip(names, defaults, strict=True)}


def current_form(path):
    value = gpgraph
    for name in path.split(".")[1:]:
        value = inspect.getattr_static(value, name) if inspect.isclass(value) else getattr(value, name)
    return getattr(value, "__func__", value)


def test_every_recorded_call_still_binds():
    known_flags, problems = list(flags()), []
    for line in RECORD.read_text().splitlines():
        if line.startswith("gpgraph "):
            (_, command, *spellings), default = line.split(" = ")[0].split(), line.split(" = ")[1]
            if not any(own == command and set(spellings) <= set(s) and d == default for own, s, d in known_flags):
                problems.append(line)
            continue
        path, bracket, rest = line.partition("(")
        try:
            value = current_form(path)
        except AttributeError:
            problems.append(f"{path} is gone")
            continue
        if bracket:
            problems += [f"{path}: {each}" for each in broken_calls(f"({rest}", str(signature(value)))]
    assert not problems, "\n".join(problems)


@pytest.mark.parametrize(
    "current",
    ["(b, a=1, *, c=2)", "(a, *, b=1, c=2)", "(a, b=2, *, c=2)", "(a, b=1)", "(a, b, *, c=2)", "(a, b=1, *, c=2, d)"],
)
def test_a_break_is_noticed(current):
    assert broken_calls("(a, b=1, *, c=2)", current)
    assert not broken_calls("(a, b=1, *, c=2)", "(a=None, b=1, c=2, *, d=3)")


def test_everything_public_is_recorded():
    assert not set(surface()) - set(RECORD.read_text().splitlines())


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted({*RECORD.read_text().splitlines(), *surface()})) + "\n")
