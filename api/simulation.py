"""The public functions that read models and results, and compile simulators."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from rxn.compiler.methods.info import MethodInfo
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import UsageError, warn
from rxn.dsl.formats import Overrides, read_file, read_text, read_with_overrides
from rxn.dsl.model.model import Model
from rxn.runtime.simulator import Simulator, compile_model, compiled_model, open_archive
from rxn.runtime.storage.archive import is_archive
from rxn.runtime.storage.store import fetch

if TYPE_CHECKING:
    import xarray

Subject = Model | Simulator | str | os.PathLike[str]


def load(
    path: str | os.PathLike[str],
    *,
    define: Mapping[str, float | str] | None = None,
    scale: float | Literal["auto"] | None = None,
    backward: bool = False,
) -> Model:
    """Read a model from a `.rxn`, SBML, Antimony, BNGL, BioNetGen `.net` or `.rxnc` file.

    Args:
        path: the file to read.
        define: new values for the `const` declarations of a `.rxn` model: numbers, or text like "2 [min]".
        scale: the number of molecules for each unit of amount in an SBML model. "auto" picks the scale at which the
            largest initial amount is about 10,000 molecules.
        backward: whether an SBML reaction whose law cannot be split into two directions fires in reverse while that
            law is negative. This understates the noise.

    Returns:
        The checked model. Anything doubtful in it is also reported as a `ModelWarning`.

    Raises:
        ModelError: the file cannot be read, or the model has errors, which are all listed with their lines.
        UsageError: `path` is not a path.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("pool.rxn").write_text("const N = 2; species S[1..N]; for i in 1..N: 0 -> S[i] @ 1")
        >>> [species.name for species in rxn.load("pool.rxn", define={"N": 3}).species]
        ['S[1]', 'S[2]', 'S[3]']
    """
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise UsageError("expected the path of a model; rxn.parse reads a model's text")
    if is_archive(Path(path)):
        model = read_with_overrides(open_archive(Path(path)).source, Overrides(define, scale, backward))
    else:
        model = read_file(Path(path), Overrides(define, scale, backward))
    warn(model.warnings)
    return model


def parse(
    text: str,
    *,
    define: Mapping[str, float | str] | None = None,
    scale: float | Literal["auto"] | None = None,
    backward: bool = False,
) -> Model:
    """Read a model from text.

    Args:
        text: the model in the `.rxn` language, in SBML, Antimony or BNGL, or in BioNetGen's `.net` format.
        define: new values for the `const` declarations of a `.rxn` model: numbers, or text like "2 [min]".
        scale: the number of molecules for each unit of amount in an SBML model. "auto" picks the scale at which the
            largest initial amount is about 10,000 molecules.
        backward: whether an SBML reaction whose law cannot be split into two directions fires in reverse while that
            law is negative. This understates the noise.

    Returns:
        The checked model. Anything doubtful in it is also reported as a `ModelWarning`.

    Raises:
        ModelError: the model has errors, which are all listed with their lines.
        UsageError: `text` is not a string.

    Example:
        >>> model = rxn.parse("model dimers; species A = 100, B; 2 A <-> B @ 0.01, 0.5")
        >>> model.name, len(model.species), len(model.reactions)
        ('dimers', 2, 2)
    """
    if not isinstance(text, str):
        raise UsageError("expected the text of a model; rxn.load reads a file")
    model = read_text(text, "<text>", Overrides(define, scale, backward))
    warn(model.warnings)
    return model


def compile(
    model: Model | str | os.PathLike[str], method: str | None = None, *, cpu: str | None = None, **options: object
) -> Simulator:
    """Compile a model into a simulator.

    Args:
        model: a `Model`, or the path of a file that `load` reads.
        method: a name from `methods()`. By default it is the model's own, or else `auto`, which is exact.
        cpu: a CPU level to compile for, such as "x86-64-v3". By default it is that in the environment variable
            `RXN_CPU`, or else "native", which is all that this CPU has. Every level gives the same results.
        options: the options of the method. Every method also takes `well_mixed=True`, which runs a spatial model's
            chemistry in its whole volume, and `stats=True`, which counts the firings of each reaction.

    Returns:
        A simulator for any values of the parameters and initial counts.

    Raises:
        ModelError: the model has errors, or the method does not support it.
        UsageError: the method or an option is unknown, an option has a wrong value, or this CPU lacks the level.

    Example:
        >>> simulator = rxn.compile(rxn.parse("species X = 10; X -> 0 @ 1"), "direct")
        >>> simulator.run(times=[0, 100], seed=1)["X"].values.tolist()
        [[10, 0]]
    """
    if isinstance(model, str | os.PathLike) and is_archive(Path(model)) and method is None and not options:
        stored = open_archive(Path(model))
        simulator = Simulator(stored if cpu is None else replace(stored, cpu=cpu))
    else:
        simulator = compile_model(model if isinstance(model, Model) else load(model), method, options, cpu)
    compiled_model(simulator).program.prepare()
    return simulator


def open(path: str | os.PathLike[str], *, record: Iterable[str] | None = None) -> xarray.Dataset:
    r"""Read a result that `rxn run` or `rxn sweep` wrote.

    Args:
        path: a `.csv`, `.parquet` or `.nc` file. A `.nc` file is read lazily, as its values are used.
        record: the names to read; all by default.

    Returns:
        The Dataset that `Simulator.run`, `summary` or `sweep` would have returned. Except from CSV, its `attrs` have
        the model's text, the seed and the options.

    Raises:
        Error: the file is missing, damaged or of a later format version, or lacks a name in `record`.
        UsageError: `path` is not a path with one of those suffixes.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("decay.csv").write_text("run,time,X\n0,0.0,10\n0,1.0,4\n")
        >>> rxn.open("decay.csv")["X"].sel(run=0, time=1).item()
        4
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"expected the path of a result, not {path!r}")
    return fetch(Path(path), [record] if isinstance(record, str) else None if record is None else list(record))


def methods() -> list[MethodInfo]:
    """List the simulation methods.

    Returns:
        A description of each method, with its options.

    Example:
        >>> exact = [method.name for method in rxn.methods() if method.exact]
        >>> "direct" in exact, "tau" in exact
        (True, False)
    """
    return list(METHODS.values())
