"""Flags to a job, and mistakes to one sentence and exit status 2."""

import inspect
import os
import reprlib
import signal
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, Literal, get_args, get_origin

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

import gpgraph
from gpgraph.cli.jobs import COMMANDS, FILES, MODEL, OUTPUT, OUTPUTS, Job, flag
from gpgraph.errors import InputError, NumericalError, printable

_PANELS = (OUTPUT, MODEL, FILES)
_WIDEST_CHOICES = 24  # characters
_MOST_LISTED_CHOICES = 6

app = typer.Typer(
    add_completion=False, pretty_exceptions_enable=False, context_settings={"help_option_names": ["-h", "--help"]}
)


def execute(job: Job) -> None:
    """Run a job. Its modules are imported only now, so that --help need not wait for them."""
    from gpgraph.cli.report import reporting

    module, function = job.runner.split(".")
    with reporting(job) as report:
        getattr(import_module(f"gpgraph.cli.{module}"), function)(job, report)


def validated(kind: type[Job], values: Mapping[str, object], describe: Callable[[str], str]) -> Job:
    """The job, or an error that names the first wrong option as `describe` spells it."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        name = str(first["loc"][0])
        known = f"is not an option of this command; use one of {', '.join(kind.model_fields)}"
        wrong = f"is {reprlib.repr(first['input'])}: {first['msg'][0].lower()}{first['msg'][1:]}"
        problem = {"extra_forbidden": known, "missing": "is missing; add it"}.get(first["type"], wrong)
        raise InputError(f"{describe(name)} {problem}.") from None


def _extra(field: FieldInfo) -> Mapping[str, object]:
    """What `option` or `argument` recorded about a field."""
    return field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}


def _choices(field: FieldInfo) -> list[str]:
    kinds = (field.annotation, *get_args(field.annotation))
    return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]


def _option(name: str, field: FieldInfo) -> object:
    """Short lists of choices go beside the flag, and longer ones into its help."""
    extra = _extra(field)
    spellings = [f"{flag(name)}/--no-{flag(name)[2:]}" if field.annotation == bool | None else flag(name)]
    if extra["short"]:
        spellings.append(str(extra["short"]))
    choices = _choices(field)
    beside = "|".join(choices) if 0 < len("|".join(choices)) < _WIDEST_CHOICES else None
    text = field.description
    if choices and not beside and len(choices) <= _MOST_LISTED_CHOICES:
        text = f"{text} One of {', '.join(choices)}."
    return typer.Option(*spellings, help=text, metavar=beside, rich_help_panel=str(extra["panel"]))


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Typer parses flags and numbers; everything else reaches the job as text, to be validated there."""
    parsed_as = next((kind for kind in (bool, int, float) if field.annotation in (kind, kind | None)), str)
    is_argument = _extra(field).get("argument")
    how = typer.Argument(help=field.description, metavar=name.upper()) if is_argument else _option(name, field)
    default = inspect.Parameter.empty if field.is_required() else field.default
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[parsed_as, how]
    )


def _command(kind: type[Job]) -> Callable[..., None]:
    def command(context: typer.Context, **values: object) -> None:
        # As in a config, the job gets only what was typed, since some defaults depend on other options.
        sources = {name: context.get_parameter_source(name) for name in values}
        typed = {name: values[name] for name, source in sources.items() if source and source.name != "DEFAULT"}
        execute(validated(kind, typed, flag))

    def place(item: tuple[str, FieldInfo]) -> tuple[bool, int]:
        return not item[1].is_required(), _PANELS.index(str(_extra(item[1]).get("panel", MODEL)))

    fields = sorted(kind.model_fields.items(), key=place)
    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [context, *(_parameter(name, field) for name, field in fields)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {}
    return command


for _name, _kind in COMMANDS.items():
    app.command(_name, help=_kind.__doc__)(_command(_kind))


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="YAML: `command`, then that command's options.", metavar="CONFIG")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Overrides the config's.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Overrides the config's.")] = None,
    report: Annotated[Path | None, typer.Option(help="Overrides the config's.")] = None,
    cv: Annotated[int | None, typer.Option(help="Overrides the config's.")] = None,
    save: Annotated[Path | None, typer.Option(help="Overrides the config's.")] = None,
    seed: Annotated[int | None, typer.Option(help="Overrides the config's.")] = None,
) -> None:
    """Run any command from a config file."""
    from gpgraph.cli.config import read_config

    kind, values = read_config(config)
    given = {"output": output, "plot": plot, "report": report, "cv": cv, "save": save, "seed": seed}
    values |= {name: value for name, value in given.items() if value is not None}
    job = validated(kind, values, lambda name: f"{config}: {name!r}")
    written = filter(None, (getattr(job, name, None) for name in OUTPUTS))
    if any(path.resolve() == config.resolve() for path in written):
        raise InputError(f"{config} is the config itself: choose another name for the output.")
    execute(job)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Gaussian processes on graphs: a prediction and an error bar at every node. Try `gpgraph demo`."""
    if context.invoked_subcommand is None:
        typer.echo(f"gpgraph {gpgraph.__version__}" if version else context.get_help())


def _fail(message: object, status: int = 2) -> int:
    print(f"gpgraph: {printable(' '.join(str(message).split()))}", file=sys.stderr)
    return status


def invoke(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        return app(arguments, prog_name="gpgraph", standalone_mode=False) or 0
    except (InputError, NumericalError) as error:
        return _fail(error)
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(
            f"{error.filename or 'The output'} cannot be used ({error.strerror or error}): check the path and the disk."
        )
    except MemoryError:
        return _fail("Out of memory: close other programs, or lower GPGRAPH_MEMORY_GB to get a leaner solver.")
    except (KeyboardInterrupt, typer.Abort):
        return _fail("Interrupted.", 130)
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class
            raise
        return _fail(f"{error.format_message()} See --help.")


def main() -> None:
    """The `gpgraph` command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that scratch files are removed, as on Ctrl-C
    sys.exit(invoke())
