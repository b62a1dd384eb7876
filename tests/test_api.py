"""Public names, signatures and flags are promises. `python -m tests.test_api` records additions; never drop a line."""

import inspect
import re
from pathlib import Path

import gpgraph
from gpgraph.cli.app import app
from tests.reference import ROOT

RECORD = Path(__file__).parent / "fixtures" / "api.txt"


def signature(function):
    own = inspect.signature(function)
    return own.replace(
        parameters=[p.replace(annotation=p.empty) for p in own.parameters.values()], return_annotation=own.empty
    )


def exported():
    for module in (gpgraph, *(getattr(gpgraph, name) for name in gpgraph._PACKAGES)):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def surface():
    for name, value in exported():
        if not value.__module__.startswith("gpgraph") or (inspect.isclass(value) and issubclass(value, Exception)):
            yield name
            continue
        yield f"{name}{signature(value)}"
        for member, attribute in inspect.getmembers_static(value) if inspect.isclass(value) else ():
            home = next(base for base in value.__mro__ if member in vars(base))
            if not member.startswith("_") and home.__module__.startswith("gpgraph"):
                function = getattr(attribute, "__func__", attribute)
                yield f"{name}.{member}{signature(function) if inspect.isfunction(function) else ''}"
    from typer.main import get_command

    for name, command in get_command(app).commands.items():
        for parameter in command.params:
            yield f"gpgraph {name} {' '.join(parameter.opts + parameter.secondary_opts)} = {parameter.default}"


def test_the_public_surface_is_as_recorded():
    assert set(surface()) == set(RECORD.read_text().splitlines())


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert not [
        name for name, value in exported() if not (value.__doc__ and re.search(rf"`{name.split('.')[-1]}\b", manual))
    ]


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(surface())) + "\n")
