"""The public functions that answer a question with an error bar."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from rxn.analysis.estimators.estimate import Estimate
from rxn.dsl.errors import UsageError, nearest
from rxn.dsl.model.model import Model
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.simulator import Simulator, compile_model, compiled_model, open_archive
from rxn.runtime.storage.archive import is_archive
from rxn.simulation import Subject, load

if TYPE_CHECKING:
    from rxn.analysis.estimators.problem import EstimationProblem, Options


def mean(
    model: Subject,
    expression: str | Sequence[str],
    until: float | None = None,
    *,
    tolerance: float | None = None,
    runs: int | None = None,
    estimator: str = "plain",
    points: int | None = None,
    times: ArrayLike | None = None,
    method: str | None = None,
    exact: bool = True,
    steps: Sequence[int] | None = None,
    allot: str = "variance",
    **options: "Unpack[Options]",
) -> Estimate:
    """The mean of an expression, or of each in a list, at `until`.

    Args:
        model: a Model, a path, or a Simulator, whose method and options are then used.
        tolerance: the standard error to reach. With none, `runs` are made: 10,000 by default.
        estimator: `plain`; `antithetic`, which is AV-SSA with the method `direct` and AV-RSSA with `rssa`; or `mlmc`.
        points: with this or `times`, the mean at each time of the grid.
        exact: whether `mlmc` ends with an exact level. If not, it adds levels until the bias is small.
        steps: the leaps of each level of `mlmc`, such as [4, 16, 64]. By default it chooses them.
        allot: how `mlmc` shares runs among its levels: by measured `variance`, or by Anderson and Higham's `scaling`.
        options: `seed`, `set`, `threads`, `max_firings` and `executor`, as in `Simulator.run`.
    """
    from rxn.analysis.estimators import means, multilevel, terms

    _check_choice("estimator", estimator, ("plain", "antithetic", "mlmc"))
    _check_choice("allotment", allot, multilevel.ALLOTMENTS)
    if estimator != "mlmc" and (not exact or steps is not None or allot != "variance"):
        raise UsageError("exact, steps and allot belong to the estimator 'mlmc'")
    goal = terms.Goal.read(tolerance, runs)
    problem = _problem(model, method, expression, until=until, points=points, times=times, **options)
    if estimator == "mlmc":
        return multilevel.multilevel_mean(problem, goal, bool(exact), steps, allot)
    return (means.plain_mean if estimator == "plain" else means.antithetic_mean)(problem, goal)


def probability(
    model: Subject,
    target: str,
    until: float | None = None,
    *,
    runs: int | None = None,
    level: str | None = None,
    estimator: str = "auto",
    method: str | None = None,
    **options: "Unpack[Options]",
) -> Estimate:
    """The probability that the condition `target` holds at some instant up to `until`, however rare that is.

    Args:
        runs: at each level; 10,000 by default.
        level: an expression that rises on the way to the target. By default it comes from the target's comparisons.
        estimator: `splitting`, `plain` counting, or `auto`: splitting if the model and the method allow it.

    The others are those of `mean`.
    """
    from rxn.analysis.estimators import problem, rare_events

    _check_choice("estimator", estimator, rare_events.ESTIMATORS)
    if not isinstance(target, str) or not isinstance(level, str | None):
        raise UsageError("a target or a level is one expression, given as text")
    if unknown := options.keys() & {"points", "times"}:
        raise UsageError(f"a probability takes no '{min(unknown)}'; it is that of the whole time up to until")
    asked = _problem(model, method, [target] if level is None else [target, level], until=until, **options)
    asked.axes = {}
    return rare_events.probability(asked, problem.read_runs(runs), estimator)


def sensitivity(
    model: Subject,
    expression: str | Sequence[str],
    wrt: str | Sequence[str],
    until: float | None = None,
    *,
    runs: int | None = None,
    tolerance: float | None = None,
    step: float | Mapping[str, float] = 0.01,
    estimator: str = "coupled",
    points: int | None = None,
    times: ArrayLike | None = None,
    method: str | None = None,
    **options: "Unpack[Options]",
) -> Estimate:
    """The derivative of a mean with respect to a parameter or an initial count, or to each in a list.

    Args:
        runs: pairs of runs for each name; 10,000 by default.
        step: to either side, as a share of the value; or a mapping of names to steps in their own units.
        estimator: `coupled` finite differences, or `independent` ones, which take any model and method.

    The others are those of `mean`.
    """
    from rxn.analysis.estimators import sensitivities, terms

    _check_choice("estimator", estimator, sensitivities.ESTIMATORS)
    goal = terms.Goal.read(tolerance, runs)
    problem = _problem(model, method, expression, until=until, points=points, times=times, **options)
    return sensitivities.sensitivity(problem, wrt, goal, estimator, step)


def _check_choice(what: str, name: object, known: Sequence[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise UsageError(f"unknown {what} '{name}'; {nearest(str(name), known) or 'choose from ' + ', '.join(known)}")


def _problem(
    model: Subject | CompiledModel, method: str | None, expressions: str | Sequence[str], **options: Any
) -> "EstimationProblem":
    from rxn.analysis.estimators.problem import EstimationProblem  # these imports would slow the start of every command

    if isinstance(model, CompiledModel):  # from a command
        return EstimationProblem(model, expressions, **options)
    if isinstance(model, str | os.PathLike) and is_archive(Path(model)) and method is None:
        model = Simulator(open_archive(Path(model)))
    if not isinstance(model, Simulator):
        model = compile_model(model if isinstance(model, Model) else load(model), method, {})
    elif method is not None:
        raise UsageError("a Simulator has its method already; give a Model to choose another")
    return EstimationProblem(compiled_model(model), expressions, **options)
