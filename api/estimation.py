"""The public estimators: means, probabilities of rare events and sensitivities, each with a standard error."""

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
    """Estimate the mean of an expression, to a given standard error or from a given number of runs.

    Args:
        model: a `Model`, a path, or a `Simulator`, whose method and options are then used.
        expression: an expression in the names of the model, or a list of them.
        until: the end time; by default that of the model's `simulate` line.
        tolerance: the standard error to reach.
        runs: the number of runs, in place of a tolerance; 10,000 if neither is given.
        estimator: `plain`; `antithetic`, which is AV-SSA with the method `direct` and AV-RSSA with `rssa`; or `mlmc`,
            for multilevel Monte Carlo.
        points: the number of evenly spaced times at which to estimate; by default the end time alone.
        times: any rising times, in place of `until` and `points`.
        method: the simulation method; by default the model's own, or else `auto`.
        exact: whether `mlmc` ends with an exact level. If not, it adds levels until the bias is small.
        steps: the leaps of each level of `mlmc`, such as [4, 16, 64]. By default it chooses them.
        allot: how `mlmc` shares runs among its levels: by measured `variance`, or by Anderson and Higham's `scaling`.
        options: `seed`, `set`, `threads`, `max_firings` and `executor`, as in `Simulator.run`.

    Returns:
        The mean with its standard error: floats, or arrays if there is a list of expressions or a grid of times.

    Raises:
        ModelError: the model or an expression is wrong, or the estimator does not support the model.
        SimulationError: a run fails.
        UsageError: an argument is wrong.

    Example:
        >>> found = rxn.mean(rxn.parse("species X; 0 -> X @ 10"), "X", until=1, tolerance=0.05, seed=1)
        >>> round(found.value), found.stderr <= 0.05
        (10, True)
    """
    from rxn.analysis.estimators import means, multilevel, terms

    check_choice("estimator", estimator, ("plain", "antithetic", "mlmc"))
    check_choice("allotment", allot, multilevel.ALLOTMENTS)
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
    """Estimate the probability that a condition holds at some instant up to the end time, however small it is.

    Args:
        model: a `Model`, a path, or a `Simulator`, whose method and options are then used.
        target: the condition, in the names of the model.
        until: the end time; by default that of the model's `simulate` line.
        runs: the runs at each level; 10,000 by default.
        level: an expression that rises on the way to the target. By default it comes from the target's comparisons.
        estimator: multilevel `splitting`, `plain` counting, or `auto`: splitting if the model and the method allow it.
        method: the simulation method; by default the model's own, or else `auto`.
        options: `seed`, `set`, `threads`, `max_firings` and `executor`, as in `Simulator.run`.

    Returns:
        The probability with its standard error, and the table of levels.

    Raises:
        ModelError: the model or an expression is wrong, or the estimator does not support the model.
        SimulationError: a run fails, or no run reaches the target.
        UsageError: an argument is wrong.

    Example:
        >>> found = rxn.probability(rxn.parse("species X; 0 -> X @ 1"), "X >= 10", until=1, seed=1)
        >>> abs(found.value - 1.1143e-7) < 4 * found.stderr < 1e-7  # the tail of a Poisson distribution
        True
    """
    from rxn.analysis.estimators import problem, rare_events

    check_choice("estimator", estimator, rare_events.ESTIMATORS)
    if not isinstance(target, str) or not isinstance(level, str | None):
        raise UsageError("a target or a level is one expression, given as text")
    if unknown := options.keys() & {"points", "times"}:
        raise UsageError(f"a probability takes no '{min(unknown)}'; it is that of the whole time up to until")
    posed = _problem(model, method, [target] if level is None else [target, level], until=until, **options)
    posed.axes = {}
    return rare_events.probability(posed, problem.read_runs(runs), estimator)


def sensitivity(
    model: Subject,
    expression: str | Sequence[str],
    wrt: str | Sequence[str],
    until: float | None = None,
    *,
    runs: int | None = None,
    tolerance: float | None = None,
    step: float | Mapping[str, float | str] = 0.01,
    estimator: str = "coupled",
    points: int | None = None,
    times: ArrayLike | None = None,
    method: str | None = None,
    **options: "Unpack[Options]",
) -> Estimate:
    """Estimate the derivative of a mean with respect to a parameter or an initial count, by finite differences.

    Args:
        model: a `Model`, a path, or a `Simulator`, whose method and options are then used.
        expression: an expression in the names of the model, or a list of them.
        wrt: the name of a parameter, or of a species for its initial count; or a list of names.
        until: the end time; by default that of the model's `simulate` line.
        runs: pairs of runs for each name; 10,000 by default.
        tolerance: the standard error to reach, in place of `runs`.
        step: how far to go to either side, as a fraction of the value; or absolute steps by name, as in `set`.
        estimator: `coupled` finite differences, or `independent` ones, which take any model and method.
        points: the number of evenly spaced times at which to estimate; by default the end time alone.
        times: any rising times, in place of `until` and `points`.
        method: the simulation method; by default the model's own, or else `auto`.
        options: `seed`, `set`, `threads`, `max_firings` and `executor`, as in `Simulator.run`.

    Returns:
        The derivative with its standard error: floats, or arrays with an axis for each list or grid that was given.

    Raises:
        ModelError: the model, an expression or a name is wrong, or the estimator does not support the model.
        SimulationError: a run fails.
        UsageError: an argument is wrong.

    Example:
        >>> model = rxn.parse("param k = 10; species X; 0 -> X @ k")
        >>> round(rxn.sensitivity(model, "X", wrt="k", until=3, seed=1).value)  # the mean is k * 3
        3
    """
    from rxn.analysis.estimators import sensitivities, terms

    check_choice("estimator", estimator, sensitivities.ESTIMATORS)
    goal = terms.Goal.read(tolerance, runs)
    problem = _problem(model, method, expression, until=until, points=points, times=times, **options)
    return sensitivities.sensitivity(problem, wrt, goal, estimator, step)


def check_choice(what: str, name: object, known: Sequence[str]) -> None:
    if not isinstance(name, str) or name not in known:
        raise UsageError(f"unknown {what} '{name}'; {nearest(str(name), known) or 'choose from ' + ', '.join(known)}")


def compiled(model: Subject | CompiledModel, method: str | None) -> CompiledModel:
    """Return the compiled model for an estimator's first argument, which is one already if a command gives it."""
    if isinstance(model, CompiledModel):
        return model
    if isinstance(model, str | os.PathLike) and is_archive(Path(model)) and method is None:
        model = Simulator(open_archive(Path(model)))
    if not isinstance(model, Simulator):
        model = compile_model(model if isinstance(model, Model) else load(model), method, {})
    elif method is not None:
        raise UsageError("a Simulator has its method already; give a Model to choose another")
    return compiled_model(model)


def _problem(
    model: Subject, method: str | None, expressions: str | Sequence[str], **options: Any
) -> "EstimationProblem":
    from rxn.analysis.estimators.problem import EstimationProblem  # these imports would slow the start of every command

    return EstimationProblem(compiled(model, method), expressions, **options)
