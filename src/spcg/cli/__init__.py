"""The ``spcg`` command: parsing and printing only."""

import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated, Any

import typer

from spcg.cli import launch, terminal
from spcg.cli.status import ExitStatus

__all__ = ["main"]

# Each is a function in the module of the same name. It returns an ExitStatus, or None for DONE,
# and imports what it computes with only when it is called, so that every command starts quickly.
COMMANDS = [
    "solve",
    "diagnose",
    "compare",
    "minimize",
    "bench",
    "gallery",
    "fetch",
]

# Typer does not export this class, which is Click's in some versions and its own in others.
_UsageError: Any = typer.BadParameter.__mro__[1]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, by default on ``sys.argv``, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with terminal.closable_output():
        return _run(arguments)


def _run(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: terminal.warn(message)
            application = _application(arguments[0] if arguments else "")
            status = application(arguments or ["--help"], "spcg", standalone_mode=False)
    except KeyboardInterrupt:
        return ExitStatus.INTERRUPTED
    except Exception as error:
        explanation = _explain(error)
        if explanation is None:
            raise
        if not (arguments and launch.leave_to_first_rank(arguments[0])):
            terminal.error(explanation)
        return ExitStatus.BAD_INPUT
    return int(status or ExitStatus.DONE) if arguments else ExitStatus.BAD_INPUT


def _application(command: str) -> typer.Typer:
    """The named command alone, which is quicker to build, or else all of them."""
    application = typer.Typer(
        callback=_options,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in [command] if command in COMMANDS else COMMANDS:
        application.command(name)(getattr(import_module(f"spcg.cli.{name}"), name))
    return application


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("spcg", version("spcg"))
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve sparse symmetric positive definite systems, and see why a solve is slow.

    Exit status: 0 done, 1 not converged, 2 bad input or usage, 130 interrupted.
    """


def _explain(error: Exception) -> str | None:
    """The message for an error that the user can mend, or None for a fault of ours."""
    match error:
        case _UsageError(ctx=context, format_message=describe):
            if option := getattr(error, "param", None):
                option.show_envvar = False  # or Click 8.2 adds "(env var: 'None')"
            command = context.command_path if context else "spcg"
            return f"{describe()}\nTry '{command} --help'."
        case MemoryError():
            return f"Out of memory. {error}".strip()
        case OSError(filename=str(name), strerror=str(cause)):
            return f"{name}: {cause}."
        case ValueError() | TypeError() | OSError() | ModuleNotFoundError():
            return str(error)
    return None
