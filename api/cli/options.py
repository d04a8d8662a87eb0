"""The options that several commands take, alone and in groups."""

import inspect
import re
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from rxn.cli import terminal
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import UsageError
from rxn.dsl.formats import Overrides
from rxn.dsl.language.values import defined_value
from rxn.runtime.execution.cluster import connected

ModelPath = Annotated[
    Path | None,
    typer.Argument(
        metavar="[MODEL]",
        help="A .rxn, SBML, .ant, .bngl, .net or .rxnc file. By default, the only one in this folder.",
    ),
]
MethodName = Annotated[
    str | None,
    typer.Option("--method", "-m", help="See 'rxn methods'. By default, auto.", autocompletion=lambda: list(METHODS)),
]
Options = Annotated[list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="An option of the method.")]
Defines = Annotated[list[str] | None, typer.Option("--define", metavar="NAME=VALUE", help="Override a const.")]
Scale = Annotated[
    str | None, typer.Option(metavar="N|auto", help="Molecules for each unit of amount in an SBML model.")
]
Backward = Annotated[bool, typer.Option("--backward", help="Fire an SBML reaction in reverse if its law is negative.")]
WellMixed = Annotated[bool, typer.Option("--well-mixed", help="Run a spatial model's chemistry in its whole volume.")]
Cpu = Annotated[
    str | None,
    typer.Option(metavar="LEVEL", help="Compile for a CPU level, such as x86-64-v3. By default, RXN_CPU or this CPU."),
]
Until = Annotated[float | None, typer.Option(metavar="T", help="The last sample time.")]
Points = Annotated[int | None, typer.Option(metavar="N", help="Sample times, with both ends. 101 by default.")]
Runs = Annotated[int | None, typer.Option(metavar="R", help="1 by default.")]
Seed = Annotated[int | None, typer.Option(metavar="S", help="With none, one is drawn and reported.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, an initial count or an input.")
]
Record = Annotated[list[str] | None, typer.Option(metavar="A,B", help="By default, all species and observables.")]
Threads = Annotated[int | None, typer.Option(metavar="N", help="All cores by default.")]
MaxFirings = Annotated[int | None, typer.Option(metavar="N", help="A run that needs more is an error.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")]
Start = Annotated[
    str | None,
    typer.Option(metavar="T|FIRST.nc", help="The time to start at, or a result with its state to go on from."),
]
Summary = Annotated[bool, typer.Option("--summary", help="Means and standard deviations in place of runs.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


@dataclass(frozen=True)
class Compiling:
    """The options that say how a model is read and compiled."""

    method: MethodName = None
    option: Options = None
    define: Defines = None
    scale: Scale = None
    well_mixed: WellMixed = False
    cpu: Cpu = None
    backward: Backward = False

    @property
    def overrides(self) -> Overrides:
        """What the model is read with."""
        try:
            scale = None if self.scale is None else float(self.scale)
        except ValueError:
            return Overrides(constants(self.define), self.scale, self.backward)
        return Overrides(constants(self.define), scale, self.backward)


@dataclass(frozen=True)
class Sampling:
    """The options that say how many runs are made, and what is recorded of them."""

    points: Points = None
    runs: Runs = None
    record: Record = None
    start: Start = None

    def keywords(self, declared: Container[str]) -> dict[str, Any]:
        plain = {"points": self.points, "runs": self.runs, "record": recorded(self.record, declared)}
        try:
            return plain | {"start": None if self.start is None else float(self.start)}
        except ValueError:
            return plain | {"start": self.start}

    def protect_start(self, output: Path | None) -> None:
        """Refuse an output that would replace the result that the runs go on from."""
        if output and self.start and output.resolve() == Path(self.start).resolve():
            raise UsageError(f"{output} is the state to start from; name another file to write")


@dataclass(frozen=True)
class Running:
    """The options of every command that simulates."""

    until: Until = None
    seed: Seed = None
    settings: Settings = None
    threads: Threads = None
    max_firings: MaxFirings = None
    cluster: Cluster = None

    def keywords(self) -> dict[str, Any]:
        plain = {"until": self.until, "seed": self.seed, "threads": self.threads, "max_firings": self.max_firings}
        return plain | {"set": pairs("--set", self.settings)}

    @contextmanager
    def under_way(self) -> Iterator[dict[str, Any]]:
        """Yield the keywords of a run, with a progress bar shown and any cluster connected."""
        with connected(self.cluster) as executor, terminal.progress_bar() as progress:
            yield self.keywords() | {"executor": executor, "progress": progress}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take each group of options as one dataclass argument, while Typer sees the single options."""
    own = inspect.signature(command).parameters
    groups = {name: own[name].annotation for name in own if is_dataclass(own[name].annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [each for name in own for each in (members[name].values() if name in groups else [own[name]])]

    @wraps(command)
    def flattened(**given: Any) -> None:
        gathered = {name: group(*(given.pop(member) for member in members[name])) for name, group in groups.items()}
        command(**given, **gathered)

    flattened.__annotations__ = {each.name: each.annotation for each in flat}
    vars(flattened)["__signature__"] = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])
    return flattened


def pairs(flag: str, items: list[str] | None) -> dict[str, str]:
    """Parse the NAME=VALUE arguments of a flag. A name may itself contain '='."""
    found = {}
    for item in items or []:
        name, _, value = item.rpartition("=")
        if not name or not value:
            raise UsageError(f"{flag} takes NAME=VALUE, not '{item}'")
        found[name.strip().strip("`")] = value.strip()
    return found


def split_names(text: str, declared: Container[str]) -> list[str]:
    """Split a list of names at commas, except those in backticks or brackets, as in S[1,2] or A(b,c)."""
    if text in declared:
        return [text]
    return [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|\[[^\]]*\]|\([^)]*\)|[^,])+", text)]


def recorded(items: list[str] | None, declared: Container[str]) -> list[str] | None:
    """Return the names in all the `--record` arguments, or None if there are none."""
    return [name for text in items for name in split_names(text, declared)] if items else None


def constants(items: list[str] | None) -> dict[str, float | str]:
    """Parse the `--define` arguments into numbers, or texts with units."""
    found = pairs("--define", items)
    try:
        return {name: defined_value(value) for name, value in found.items()}
    except ValueError as error:
        raise UsageError(f"--define takes a number: {error}") from None
