"""The `jaxeco` command: its subcommands, and errors as one message instead of a traceback."""

import atexit
import gc
import os
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

from jaxeco.cli.output import typed_command
from jaxeco.core.errors import JaxecoError
from jaxeco.core.results.shell import command_line
from jaxeco.core.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_INTERRUPTED = 130  # typer's exit status after Ctrl-C
_COMMANDS = {
    "fitting": ("fit", "sample"),
    "saved": ("report", "compare"),
    "simulating": ("simulate",),
    "sweeping": ("sweep",),
    "devices": ("devices",),
    "analysing": ("analyse", "bifurcate", "sensitivity"),
    "exploring": ("explore",),
    "deciding": ("optimise", "schedule"),
    "reading": ("data",),
    "catalogue": ("models", "new"),
}
for _module, _names in _COMMANDS.items():
    for _name in _names:
        app.command()(getattr(import_module(f"jaxeco.cli.{_module}"), _name))

_OBJECTS_PER_COLLECTION = 500_000  # Rarer collections save time, but leave more garbage in memory.


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxeco {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate, analyse and fit population models."""


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def _write_any_letter() -> None:
    """Windows would pipe in a code page that lacks most letters. A terminal keeps its own encoding."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=None if is_chosen else "utf-8", errors="backslashreplace")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line. JAXECO_TRACEBACK=1 shows where an error arose."""
    _write_any_letter()
    if arguments is None:
        # Importing and tracing make millions of lasting objects, which need no scanning.
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
    typed_command.set(command_line(["jaxeco", *(sys.argv[1:] if arguments is None else arguments)]))
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(args=arguments, prog_name="jaxeco")
        except SystemExit as leaving:
            if leaving.code == _INTERRUPTED and arguments is None:
                sys.stdout.flush()
                print("Interrupted.", file=sys.stderr, flush=True)
                os._exit(_INTERRUPTED)  # A normal exit would wait for the threads that are still compiling.
            raise
        except Exception as error:
            if os.environ.get("JAXECO_TRACEBACK"):
                raise
            expected = isinstance(error, JaxecoError | OSError)
            text = str(error) if expected else f"{error!r}. Set JAXECO_TRACEBACK=1 to see where it arose."
            print(f"Error: {text}", file=sys.stderr)
            sys.exit(1)
