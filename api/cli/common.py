"""What both commands share: the application, and turning errors into exit statuses."""

import sys
import warnings
from typing import Annotated

import typer

import rxn
from rxn import startup
from rxn.dsl.errors import UsageError
from rxn.dsl.gc_pause import one_job


def application(summary: str) -> typer.Typer:
    """Return a Typer application with the options `--version` and `--debug`."""
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback(help=summary)
    def _(
        version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
        debug: Annotated[bool, typer.Option("--debug", help="Show a traceback for an error.")] = False,
    ) -> None:
        pass

    return app


def _version(is_given: bool) -> None:
    if is_given:
        print(f"rxn {rxn.__version__}")
        raise typer.Exit


def tell(text: object) -> None:
    """Print a message on standard error, which keeps standard output for results."""
    print(text, file=sys.stderr)


def execute(app: typer.Typer, name: str) -> None:
    """Run the application on the command line's arguments, and turn any error into a message and an exit status."""
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: tell(message)
    try:
        startup.finish()
        with one_job():
            app(arguments, prog_name=name)
    except BaseException as error:
        if isinstance(error, SystemExit) or "--debug" in sys.argv[1:]:
            raise
        sys.exit(_report(error))


def _report(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return startup.INTERRUPTED
    if isinstance(error, rxn.Error):
        text = str(error)
        tell(text if "error: " in text else f"error: {text}")
        return 2 if isinstance(error, UsageError) else 1
    if isinstance(error, MemoryError | OSError):
        tell(f"error: {'out of memory' if isinstance(error, MemoryError) else error}")
    else:
        tell(f"error: rxn itself failed ({type(error).__name__}: {error}); --debug shows where")
    return 1
