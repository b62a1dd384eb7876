"""Flags to a job, and mistakes to one sentence and exit status 2."""

import inspect
import os
import reprlib
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated, Literal, get_args, get_origin

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

import gpgraph
from gpgraph.cli.jobs import COMMANDS, FILES, MODEL, OUTPUT, OUTPUTS, RUNNING, Job, flag
from gpgraph.errors import InputError, NumericalError, printable

_PANELS = (OUTPUT, MODEL, FILES, RUNNING)
_WIDEST_CHOICES = 24  # characters; a longer list of choices goes into the help text instead of beside the flag
_MISTAKE = 2  # the exit status
_INTERRUPTED = 130  # as shells report Ctrl-C
_BROKEN_PIPE = 141  # as shells report SIGPIPE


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
        # A misspelt key comes first, as it also explains why the right one is missing.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        if first["type"] == "extra_forbidden":
            problem = f"is not an option of this command; use one of {', '.join(kind.model_fields)}"
        elif first["type"] == "missing":
            problem = "is missing; add it"
        else:
            problem = f"is {reprlib.repr(first['input'])}: {first['msg'][0].lower()}{first['msg'][1:]}"
        raise InputError(f"{describe(str(first['loc'][0]))} {problem}.") from None


def _extra(field: FieldInfo) -> Mapping[str, object]:
    """What `option` or `argument` recorded about a field."""
    return field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}


def _choices(field: FieldInfo) -> list[str]:
    kinds = (field.annotation, *get_args(field.annotation))
    return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]


def _option(name: str, field: FieldInfo) -> object:
    """Typer's description of a flag."""
    extra = _extra(field)
    spellings = [flag(name)]
    if field.annotation == bool | None:
        spellings = [f"{flag(name)}/{flag(f'no_{name}')}"]
    if extra["short"]:
        spellings.append(str(extra["short"]))
    text = field.description
    choices = _choices(field)
    placeholder = None
    if len("|".join(choices)) >= _WIDEST_CHOICES:
        text = f"{text} One of {', '.join(choices)}."
    elif choices:
        placeholder = "|".join(choices)
    elif field.annotation == Path | None:
        placeholder = "FILE"
    elif field.annotation in (bool, bool | None):
        placeholder = " "  # Typer would show <bool>, as though the flag took a value
    return typer.Option(*spellings, help=text, metavar=placeholder, rich_help_panel=str(extra["panel"]))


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
    """A function that runs this kind of job. Typer reads the flags from its signature."""

    def command(context: typer.Context, **values: object) -> None:
        # As in a config, the job gets only what was typed, since some defaults depend on other options.
        sources = {name: context.get_parameter_source(name) for name in values}
        typed = {name: values[name] for name, source in sources.items() if source and source.name != "DEFAULT"}
        execute(validated(kind, typed, flag))

    def order_in_help(name: str) -> tuple[bool, int]:
        field = kind.model_fields[name]
        return not field.is_required(), _PANELS.index(str(_extra(field).get("panel", MODEL)))

    context = inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    parameters = [_parameter(name, kind.model_fields[name]) for name in sorted(kind.model_fields, key=order_in_help)]
    command.__signature__ = inspect.Signature([context, *parameters])  # type: ignore[attr-defined]
    command.__annotations__ = {}
    return command


def _run_config(
    config: Annotated[
        Path, typer.Argument(help="A YAML file: `command`, and its arguments and flags.", metavar="CONFIG")
    ],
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
    if any(path.resolve() == config.resolve() for path in job.paths(OUTPUTS).values()):
        raise InputError(f"{config} is the config itself: choose another name for the output.")
    execute(job)


def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False
) -> None:
    """Gaussian processes on graphs: a prediction and an error bar at every node. Try `gpgraph demo`."""
    if context.invoked_subcommand is None:
        typer.echo(f"gpgraph {gpgraph.__version__}" if version else context.get_help())


def _application(commands: Collection[str]) -> typer.Typer:
    """The command line, with these commands and `run`."""
    application = typer.Typer(
        add_completion=False, pretty_exceptions_enable=False, context_settings={"help_option_names": ["-h", "--help"]}
    )
    application.callback(invoke_without_command=True)(_root)
    for name in commands:
        application.command(name, help=COMMANDS[name].__doc__)(_command(COMMANDS[name]))
    application.command("run")(_run_config)
    return application


app = _application(COMMANDS)


def _fail(message: object, status: int = _MISTAKE) -> int:
    print(f"gpgraph: {printable(' '.join(str(message).split()))}", file=sys.stderr)
    return status


def invoke(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    is_one_command = bool(arguments) and arguments[0] in COMMANDS
    application = _application(arguments[:1]) if is_one_command else app  # Typer inspects every flag that it is given
    try:
        return application(arguments, prog_name="gpgraph", standalone_mode=False) or 0
    except (InputError, NumericalError) as error:
        return _fail(error)
    except BrokenPipeError:  # as after `| head`. Python would complain again on flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except OSError as error:
        return _fail(
            f"{error.filename or 'The output'} cannot be used ({error.strerror or error}): check the path and the disk."
        )
    except MemoryError:
        return _fail("Out of memory: close other programs, or lower GPGRAPH_MEMORY_GB to get a leaner solver.")
    except (KeyboardInterrupt, typer.Abort):
        return _fail("Interrupted.", _INTERRUPTED)
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public base class
            raise
        return _fail(f"{error.format_message()} See --help.")
