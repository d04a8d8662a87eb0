"""The `rxn` command: runs models."""

import sys
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from rxn.cli import comparison, estimation, fitting, plot, run, sweep, terminal
from rxn.cli.common import application, execute
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import UsageError, nearest

app = application("Run stochastic simulations of reaction networks.")

for command in (
    *run.COMMANDS,
    *sweep.COMMANDS,
    *estimation.COMMANDS,
    *fitting.COMMANDS,
    *comparison.COMMANDS,
    *plot.COMMANDS,
):
    app.command()(command)


@app.command()
def methods() -> None:
    """List the simulation methods and their options.

    Example: rxn methods
    """
    rows = [("method", "kind", "")]
    for method in METHODS.values():
        rows.append(
            (method.name, "spatial, " * method.spatial + ("exact" if method.exact else "approximate"), method.summary)
        )
        for name, option in method.options.items():
            default = f"; {str(option.default).lower()} by default" if option.default is not None else ""
            rows.append(("", "", f"  {name}: {option.summary} ({option.values}{default})"))
    print("\n".join(terminal.aligned(rows)))


def _examples() -> dict[str, str]:
    shipped = sorted((item for item in files("rxn.models").iterdir() if item.name.endswith(".rxn")), key=str)
    return {item.name.removesuffix(".rxn"): item.read_text(encoding="utf-8") for item in shipped}


@app.command()
def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The one to print.", autocompletion=lambda: list(_examples()))
    ] = None,
) -> None:
    """List the example models, or print one.

    Example: rxn examples repressilator > repressilator.rxn
    """
    texts = _examples()
    if name is None:
        print("\n".join(terminal.aligned((key, text.splitlines()[1].lstrip("# ")) for key, text in texts.items())))
    elif (key := name.removesuffix(".rxn")) in texts:
        sys.stdout.buffer.write(texts[key].encode())
    elif (attached := files("rxn.models") / Path(name).name).is_file() and name.endswith((".msh", ".csv")):
        sys.stdout.buffer.write(attached.read_bytes())
    else:
        raise UsageError(f"there is no example '{name}'; {nearest(key, texts) or 'rxn examples lists them'}")


def main() -> None:
    execute(app, "rxn")
