"""The reference pages, from the package's exports and the commands' own help."""

from typer.main import get_command

import gpgraph
from gpgraph.cli.app import _choices, app
from gpgraph.cli.jobs import COMMANDS


def _entry(value):
    if not value.__module__.startswith("gpgraph"):
        return f"## {value.__name__}\n\nGPyTorch's own class."
    return f"::: {value.__module__}.{value.__qualname__}"


def api_pages():
    """A page for each top-level name and one for each package, by path."""
    pages = {}
    errors = ["# Errors and warnings"]
    for name in gpgraph.__all__:
        value = getattr(gpgraph, name)
        if value.__module__ == "gpgraph.errors":
            errors.append(_entry(value))
        else:
            pages[f"reference/{name}.md"] = (
                f"---\ntitle: {name}\n---\n{_entry(value)}\n    options: {{heading_level: 1}}"
            )
    pages["reference/errors.md"] = "\n\n".join(errors)
    for name in gpgraph._PACKAGES:
        package = getattr(gpgraph, name)
        own = [getattr(package, each) for each in package.__all__ if each not in gpgraph.__all__]
        pages[f"reference/gpgraph.{name}.md"] = "\n\n".join([f"# gpgraph.{name}", package.__doc__, *map(_entry, own)])
    return pages


def flags():
    """Every argument and flag of every command."""
    parts = ["# Every flag\n\nThe same text as `gpgraph COMMAND --help`. Each flag is also a key of a config."]
    for name, command in get_command(app).commands.items():
        rows = ["| Argument | Meaning | Default |", "| --- | --- | --- |"]
        for parameter in command.params:
            spellings = parameter.opts + parameter.secondary_opts
            label = ", ".join(f"`{each if each.startswith('-') else each.upper()}`" for each in spellings)
            meaning = (getattr(parameter, "help", "") or "").replace("|", "\\|").replace("<", "&lt;")
            field = COMMANDS[name].model_fields[parameter.name] if name in COMMANDS else None
            choices = field and _choices(field)
            if choices and "One of" not in meaning:
                meaning += " One of " + ", ".join(f"`{choice}`" for choice in choices) + "."
            default = "" if parameter.default is None or parameter.default is False else f"`{parameter.default}`"
            rows.append(f"| {label} | {meaning} | {default} |")
        parts += [f"## gpgraph {name}", command.help or "", "\n".join(rows)]
    return "\n\n".join(parts)
