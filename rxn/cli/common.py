"""What both commands share: arguments, finding the model, and turning errors into exit statuses."""

import os
import re
import sys
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Annotated, Any

import typer

import rxn
from rxn.compiler.choice import WELL_MIXED
from rxn.compiler.registry import METHODS
from rxn.dsl.errors import Diagnostic, UsageError
from rxn.dsl.readers import SUFFIXES, read_changed, read_file
from rxn.dsl.source import decode
from rxn.runtime import archive
from rxn.runtime.ensemble import warn
from rxn.runtime.simulator import Simulator, compile_model

INTERRUPTED = 130
_SNIFFED_BYTES = 2**14

ModelPath = Annotated[
    Path | None,
    typer.Argument(
        metavar="[MODEL]", help="A .rxn, SBML, .net or .rxnc file. By default, the only one in this folder."
    ),
]
MethodName = Annotated[
    str | None,
    typer.Option("--method", "-m", help="See 'rxn methods'. By default, auto.", autocompletion=lambda: list(METHODS)),
]
Options = Annotated[list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="An option of the method.")]
Defines = Annotated[list[str] | None, typer.Option("--define", metavar="NAME=VALUE", help="Override a const.")]
Scale = Annotated[float | None, typer.Option(metavar="N", help="Molecules for each unit of amount in an SBML model.")]
WellMixed = Annotated[bool, typer.Option("--well-mixed", help="Run a spatial model's chemistry in its whole volume.")]
Until = Annotated[float | None, typer.Option(metavar="T", help="The last sample time.")]
Points = Annotated[int | None, typer.Option(metavar="N", help="Sample times, with both ends. 101 by default.")]
Runs = Annotated[int | None, typer.Option(metavar="R", help="1 by default.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="With none, one is drawn and reported.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or an initial count.")
]
Record = Annotated[list[str] | None, typer.Option(metavar="A,B", help="By default, all species and observables.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="All cores by default.")]
MaxFirings = Annotated[int | None, typer.Option(metavar="N", help="A run that needs more is an error.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]


def application(summary: str) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback(help=summary)
    def _(
        version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
        debug: Annotated[bool, typer.Option("--debug", help="Show a traceback for an error.")] = False,
    ) -> None:
        pass

    return app


def _version(asked: bool) -> None:
    if asked:
        print(f"rxn {rxn.__version__}")
        raise typer.Exit


def tell(text: object) -> None:
    print(text, file=sys.stderr)


def execute(app: typer.Typer, name: str) -> None:
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: tell(message)
    try:
        app(arguments, prog_name=name)
    except BaseException as error:
        if isinstance(error, SystemExit) or "--debug" in sys.argv[1:]:
            raise
        sys.exit(_report(error))


def _report(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    if isinstance(error, rxn.Error):
        text = str(error)
        tell(text if "error: " in text else f"error: {text}")
        return 2 if isinstance(error, UsageError) else 1
    if isinstance(error, MemoryError | OSError):
        tell(f"error: {'out of memory' if isinstance(error, MemoryError) else error}")
    else:
        tell(f"error: rxn itself failed ({type(error).__name__}: {error}); --debug shows where")
    return 1


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    """NAME=VALUE arguments. A name may hold '=' itself."""
    found = {}
    for item in items or []:
        name, _, value = item.rpartition("=")
        if not name or not value:
            raise UsageError(f"{flag} takes NAME=VALUE, not '{item}'")
        found[name.strip().strip("`")] = value.strip()
    return found


def split_names(text: str, declared: Container[str]) -> list[str]:
    """Split at commas, but not those in backticks or brackets, as in S[1,2] or A(b,c)."""
    if text in declared:
        return [text]
    return [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|\[[^\]]*\]|\([^)]*\)|[^,])+", text)]


def recorded(items: list[str] | None, declared: Container[str]) -> list[str] | None:
    return [name for text in items for name in split_names(text, declared)] if items else None


def constants(items: list[str] | None) -> dict[str, float]:
    found = pairs("--define", items)
    try:
        return {name: float(value) for name, value in found.items()}
    except ValueError as error:
        raise UsageError(f"--define takes a number: {error}") from None


def find_model(prefer_compiled: bool = False) -> Path:
    """The only model in the folder. A `.rxnc` file and its source count as one."""
    files = sorted(path for path in Path().iterdir() if not path.name.startswith(".") and path.is_file())
    sources = [path for path in files if _is_source(path)]
    compiled = [path for path in files if archive.is_archive(path)]
    if len(sources) == 1 and not prefer_compiled:
        return sources[0]
    if len(sources) == len(compiled) == 1:
        origin = archive.read(compiled[0]).origin
        if origin and origin.exists() and os.path.samefile(origin, sources[0]):
            return compiled[0]
    if len(found := sources + compiled) == 1:
        return found[0]
    if not found:
        raise UsageError("there is no model in this folder; name one, or start from 'rxn examples'")
    raise UsageError(f"this folder has several models; name one of {', '.join(map(str, found))}")


def _is_source(path: Path) -> bool:
    if path.suffix.lower() != ".xml":
        return path.suffix.lower() in SUFFIXES
    with path.open("rb") as file:
        return "sbml" in decode(file.read(_SNIFFED_BYTES))


def open_model(
    path: Path,
    method: str | None,
    options: list[str] | None,
    define: list[str] | None,
    scale: float | None,
    well_mixed: bool = False,
) -> Simulator:
    """A compiled model keeps its own settings where the command gives none, and gives way to a changed source."""
    chosen: dict[str, Any] = pairs("--option", options) | ({WELL_MIXED: True} if well_mixed else {})
    if not archive.is_archive(path):
        model = read_file(path, constants(define), scale)
        warn(model.warnings)
        return compile_model(model, method, chosen)
    stored = archive.read(path)
    changed = stored.current_source()
    if changed:
        message = f"{stored.origin} has changed since {path} was compiled, so it is used instead"
        warn([Diagnostic(message, hint="'rxnc compile' brings the compiled file up to date", severity="notice")])
    elif not (method or chosen or define or scale):
        return Simulator(stored)
    model = read_changed(changed or stored.source, constants(define), scale)
    warn(model.warnings)
    same_method = method in (None, stored.method)
    return compile_model(model, method or stored.method, {**(stored.options if same_method else {}), **chosen})
