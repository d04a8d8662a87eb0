"""The commands that run estimators: `mean`, `probability` and `sensitivity`."""

import json
import os
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rxn import estimation
from rxn.analysis.estimators.estimate import Estimate, rounded
from rxn.cli import terminal
from rxn.cli.model_files import find_model, open_model
from rxn.cli.options import AsJson, Compiling, Running, pairs, recorded, with_groups
from rxn.dsl.errors import UsageError
from rxn.dsl.formats import SUFFIXES

Expressions = Annotated[list[str], typer.Argument(metavar="[MODEL] EXPR...", help="In the names of the model.")]
Tolerance = Annotated[float | None, typer.Option(metavar="E", help="The standard error to reach.")]
FixedRuns = Annotated[int | None, typer.Option(metavar="R", help="In place of a tolerance; 10,000 by default.")]
Grid = Annotated[int | None, typer.Option(metavar="N", help="Estimate at N times, and not just at the end.")]


@with_groups
def mean(
    expressions: Expressions,
    tolerance: Tolerance = None,
    runs: FixedRuns = None,
    estimator: Annotated[str, typer.Option(metavar="NAME", help="plain, antithetic or mlmc.")] = "plain",
    points: Grid = None,
    exact: Annotated[bool, typer.Option(help="Whether mlmc ends with an exact level, and so has no bias.")] = True,
    steps: Annotated[str | None, typer.Option(metavar="4,16,64", help="The leaps of each level of mlmc.")] = None,
    allot: Annotated[str, typer.Option(metavar="RULE", help="How mlmc shares runs: variance or scaling.")] = "variance",
    *,
    running: Running,
    compiling: Compiling,
    as_json: AsJson = False,
) -> None:
    """Estimate the mean of some expressions, to a given standard error.

    Example: rxn mean dimer_expression.rxn D --tolerance 5 --estimator mlmc
    """
    job = _Job(expressions, running, compiling, as_json)
    own = {"tolerance": tolerance, "runs": runs, "estimator": estimator, "points": points}
    job.print_estimate(estimation.mean, exact=exact, steps=steps and steps.split(","), allot=allot, **own)


@with_groups
def probability(
    expressions: Annotated[list[str], typer.Argument(metavar="[MODEL] TARGET", help="A condition on the state.")],
    level: Annotated[str | None, typer.Option(metavar="EXPR", help="An expression that rises to the target.")] = None,
    runs: Annotated[int | None, typer.Option(metavar="R", help="At each level; 10,000 by default.")] = None,
    estimator: Annotated[str, typer.Option(metavar="NAME", help="auto, splitting or plain.")] = "auto",
    *,
    running: Running,
    compiling: Compiling,
    as_json: AsJson = False,
) -> None:
    """Estimate the probability that a condition holds at some time up to the end, however rare that is.

    Example: rxn probability production_decay.rxn "mRNA >= 75"
    """
    job = _Job(expressions, running, compiling, as_json)
    if len(job.expressions) > 1:
        raise UsageError('give one target, in quotes: "mRNA >= 75"')
    job.print_estimate(estimation.probability, runs=runs, level=level, estimator=estimator)


@with_groups
def sensitivity(
    expressions: Expressions,
    wrt: Annotated[list[str], typer.Option(metavar="A,B", help="Parameters and species, for their initial counts.")],
    runs: FixedRuns = None,
    tolerance: Tolerance = None,
    step: Annotated[
        list[str] | None, typer.Option(metavar="H", help="A fraction of each value (0.01), or NAME=H, as in --set.")
    ] = None,
    estimator: Annotated[str, typer.Option(metavar="NAME", help="coupled or independent.")] = "coupled",
    points: Grid = None,
    *,
    running: Running,
    compiling: Compiling,
    as_json: AsJson = False,
) -> None:
    """Estimate the derivatives of some means with respect to parameters and initial counts.

    Example: rxn sensitivity production_decay.rxn mRNA --wrt transcription,decay
    """
    job = _Job(expressions, running, compiling, as_json)
    own: dict[str, Any] = {"tolerance": tolerance, "runs": runs, "estimator": estimator, "points": points}
    if step:
        own["step"] = step[0] if len(step) == 1 and "=" not in step[0] else pairs("--step", step)
    names = recorded(wrt, job.compiled.model.declarations) or []
    job.print_estimate(estimation.sensitivity, wrt=names[0] if len(names) == 1 else names, **own)


class _Job:
    """The model, expressions and options of one estimator command."""

    def __init__(self, words: list[str], running: Running, compiling: Compiling, as_json: bool) -> None:
        self._running, self._as_json = running, as_json
        first, *rest = words
        has_model = Path(first).suffix.lower() in (*SUFFIXES, ".rxnc") or bool(rest and os.path.exists(first))
        self.expressions: list[str] = rest if has_model else words
        if not self.expressions:
            raise UsageError(f"give an expression after {first}")
        path = Path(first) if has_model else find_model(prefer_compiled=True)
        self.compiled = open_model(path, compiling)

    def print_estimate(self, estimator_of: Callable[..., Estimate], **own: Any) -> None:
        """Call an estimator with the shared options and its `own`, and print the result as a table or as JSON."""
        expression = self.expressions[0] if len(self.expressions) == 1 else self.expressions
        with self._running.under_way() as keywords:
            estimate = estimator_of(self.compiled, expression, **keywords, **own)
        if self._as_json:
            print(json.dumps(estimate.to_dict()))
            return
        known = {"expression": [expression], **({"wrt": [own["wrt"]]} if "wrt" in own else {})}
        print("\n".join(_text(estimate, known | dict(estimate.axes))))


def _text(estimate: Estimate, axes: dict[str, list[Any]]) -> Iterator[str]:
    if estimate.levels:
        if "level" in estimate.details:
            yield f"levels of {estimate.details['level']}"
        rows = [
            list(estimate.levels[0]),
            *([_cell_text(value) for value in level.values()] for level in estimate.levels),
        ]
        yield from (*terminal.aligned(rows, str.rjust), "")
    rows = [[*axes, "value", "stderr", "95% interval"]]
    columns = (np.ravel(figures) for figures in (estimate.value, estimate.stderr, *estimate.interval))
    for labels, value, error, low, high in zip(product(*axes.values()), *columns, strict=True):
        interval = f"{rounded(low, error)} to {rounded(high, error)}"
        rows.append([*map(_cell_text, labels), rounded(value, error), f"{error:.2g}", interval])
    yield from terminal.aligned(rows)
    bias = f", bias about {estimate.details['bias']:.2g}" if estimate.details.get("bias") else ""
    work = f"{estimate.runs:,} runs, {estimate.firings:,} firings"
    yield f"\n{estimate.estimator} estimate by {estimate.method}: {work}{bias}, seed {estimate.seed}"


def _cell_text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)


COMMANDS: list[Callable[..., None]] = [mean, probability, sensitivity]
