"""Multilevel Monte Carlo: a mean from many coarse tau-leaping paths, corrected by fewer and fewer finer ones.

Pilot runs, which are no part of the estimate, choose the levels. They compare hierarchies of levels by the sum of
sqrt(variance * cost), whose square is the work that a unit of standard error takes (Senapati, 2018, equation 3.21).
"""

import math
from collections.abc import Sequence
from itertools import count, pairwise
from typing import Any

import numpy as np

from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.estimators.problem import EstimationProblem, caution, positive
from rxn.analysis.estimators.tasks import firing_cost
from rxn.analysis.estimators.terms import Goal, Term, extend, mean_and_error, sample_to_goal, warn_of_heavy_tails
from rxn.compiler.estimators.coupled_pair import paired_name
from rxn.compiler.estimators.multilevel import CAP, STEP, correction, leaps
from rxn.compiler.estimators.observables import unchanged
from rxn.compiler.methods.approximate.network import is_switch
from rxn.dsl.errors import Diagnostic, UsageError, warn

ALLOTMENTS = ("variance", "scaling")
_REFINEMENT = 4
"""The ratio of the steps of neighbouring levels. It is a power of two, so that their steps end on the same floats."""
_EXACT_PILOT, _LEAP_PILOT, _MAX_PILOT = 32, 64, 2048
_PILOT_SHARE = 0.005
"""The work that a level's pilot may take beyond its first runs, as a fraction of that of the best hierarchy so far."""
_MAX_STEPS = 2**30
_BIAS = 1 / 3
"""The bias allowed, as a fraction of the tolerance. A 95% interval that is off by this still covers 93.7%."""
# In roughly nanoseconds:
_DRAW, _FROZEN_RATE, _EVENT, _ASSIGNED_RATE = 12, 1, 150, 20
_PILOT, _ESTIMATE = range(2)
"""The independent streams of random numbers."""


class _Level(Term):
    """Paths of `fine` steps minus paths of `coarse` steps. A `fine` of 0 is an exact path; a `coarse` of 0 is none."""

    def __init__(self, problem: EstimationProblem, fine: int, coarse: int, cap: float, stream: int) -> None:
        self.fine, self.coarse = fine, coarse
        until, settings, reactions = float(problem.request.times[-1]), problem.settings, len(problem.model.reactions)
        if fine or coarse:
            settings |= {paired_name(name): value for name, value in settings.items()}
            settings |= {paired_name(STEP): coarse and until / coarse, paired_name(CAP): cap}
            settings |= {STEP: until / fine, CAP: cap} if fine else {}
        rewrite = leaps if fine else correction if coarse else unchanged
        super().__init__(problem, rewrite, settings, (stream, fine, coarse))
        self.variance_budget = 0
        if fine:
            self.firing_cost = _DRAW
            self.fixed_cost += _FROZEN_RATE * reactions * (2 * fine + coarse)
        else:
            self.fixed_cost += coarse * (_EVENT + _ASSIGNED_RATE * reactions)

    @property
    def name(self) -> str:
        return f"{self.fine or 'exact'}" + f" - {self.coarse}" * bool(self.coarse)

    @property
    def max_variance(self) -> float:
        """The largest variance of any expression at any time."""
        return float(np.nan_to_num(self.variance, nan=math.inf, posinf=math.inf).max())

    @property
    def effort(self) -> float:
        """The level's part in the square root of the work that a unit of standard error takes."""
        return math.sqrt(self.max_variance * self.cost)


def multilevel_mean(
    problem: EstimationProblem, goal: Goal, exact: bool, steps: Sequence[int] | None, allot: str
) -> Estimate:
    """Estimate the means by multilevel Monte Carlo. The arguments are those of `rxn.mean`."""
    if goal.tolerance is None:
        raise UsageError("the estimator 'mlmc' allots its own runs; give it a tolerance")
    given = None if steps is None else _read_steps(steps)
    problem.recipe(leaps).prepared()  # a model is refused before any work is done
    pilot = _Pilot(problem)
    hierarchy = [] if not problem.request.times[-1] else given or pilot.hierarchy(goal.tolerance)
    if not hierarchy:
        warn([Diagnostic("leaps would save no work on this model, so all runs are exact", severity="notice")])
    elif not exact and (cause := _hidden_bias(problem)):
        message = f"leaps of all lengths can miss {cause} alike, which hides their bias; so the exact level is kept"
        warn([Diagnostic(message, severity="notice")])
        exact = True
    elif not exact and not given:
        hierarchy = [hierarchy[0] * _REFINEMENT**level for level in range(3)]  # the fewest that show the bias falling
    ends = [0, *hierarchy, *[0] * (exact or not hierarchy)]
    levels = [pilot.level(fine, coarse, _ESTIMATE) for coarse, fine in pairwise(ends)]
    while True:
        sample_to_goal(problem, levels, goal, _by_scaling if allot == "scaling" else _by_variance)
        bias, last = _bias(levels), levels[-1]
        if given or bias <= _BIAS * goal.tolerance:
            break
        is_leap_cheaper = _REFINEMENT * last.cost < pilot.correction_cost(last.fine)
        levels.append(pilot.level(_REFINEMENT * last.fine * is_leap_cheaper, last.fine, _ESTIMATE))
    if bias > _BIAS * goal.tolerance:
        size = f"about {bias:.2g}" if bias < math.inf else "unknown"
        caution(f"the bias of leaps of these steps is {size}", "add finer steps, or keep the exact level")
    subjects = [f"level '{level.name}'" for level in levels]
    warn_of_heavy_tails(levels, subjects, "use a smaller tolerance or fewer levels, or the estimator 'plain'")
    found = mean_and_error(problem, levels)
    worst = np.unravel_index(found[1].argmax(), found[1].shape)
    return problem.estimate(
        list(found),
        "mlmc",
        "leaps" if last.fine else last.recipe.choice.method.name,
        levels=tuple(_row(level, worst) for level in levels),
        details={"bias": bias if bias < math.inf else None, "cost": pilot.work + _work(levels)},
    )


class _Pilot:
    """Chooses the levels from pilot runs."""

    def __init__(self, problem: EstimationProblem) -> None:
        self._problem, self._cap = problem, 0.0
        self._exact = self.level(0, 0, _PILOT)
        extend(problem, {self._exact: _EXACT_PILOT})
        self.work, self._firings = _work([self._exact]), self._exact.firings / _EXACT_PILOT
        self._cap = 4 * self._firings + 100  # no sound leap comes near it, and one that is unstable stays affordable

    def level(self, fine: int, coarse: int, stream: int) -> _Level:
        return _Level(self._problem, fine, coarse, self._cap, stream)

    def correction_cost(self, steps: int) -> float:
        """Return the expected cost of one sample of an exact path minus a path of `steps` leaps."""
        level = self.level(0, steps, _PILOT)
        return level.fixed_cost + firing_cost(level.recipe.choice) * self._firings

    def hierarchy(self, tolerance: float) -> list[int]:
        """Return the number of steps of each leaping level, or an empty list if exact runs alone are cheapest."""
        exact = self._exact
        best, best_hierarchy = exact.effort, list[int]()
        effort, hierarchy = math.inf, list[int]()
        for steps in (_REFINEMENT**power for power in count()):
            alone, finer = self.level(steps, 0, _PILOT), self.level(_REFINEMENT * steps, steps, _PILOT)
            extend(self._problem, dict.fromkeys((alone, finer), _LEAP_PILOT))
            spare = _PILOT_SHARE * min(best / tolerance, 1e9) ** 2
            extend(self._problem, {level: min(spare / level.cost, _MAX_PILOT) for level in (alone, finer)})
            self.work += _work([alone, finer])
            effort, hierarchy = min((alone.effort, [steps]), (effort, [*hierarchy, steps]))
            # The variance against an exact path is that of all finer levels, each proportional to its step.
            left = finer.max_variance * _REFINEMENT / (_REFINEMENT - 1)
            is_plausible = exact.max_variance / 4 < alone.max_variance < 4 * exact.max_variance
            total = effort + math.sqrt(left * self.correction_cost(steps)) if is_plausible else math.inf
            next_effort = math.sqrt(exact.max_variance * finer.cost)
            if total < best:
                best, best_hierarchy = total, hierarchy
            elif not next_effort < best / (1 + bool(best_hierarchy)) or finer.cost > exact.cost:
                break
            effort += finer.effort
        return best_hierarchy


def _hidden_bias(problem: EstimationProblem) -> str:
    """Name the feature of the model that leaps of every length may miss alike, or return an empty string."""
    plan = problem.choice.plan
    if plan.window:
        return "a rate that depends on time"
    return "a threshold in a rate law" * any(map(is_switch, plan.laws))


def _read_steps(steps: Any) -> list[int]:
    given = [positive("steps", n, _MAX_STEPS, is_whole=True) for n in (steps if np.ndim(steps) else [steps])]
    if not given or not all(b > a and b % a == 0 and (b // a).bit_count() == 1 for a, b in pairwise(given)):
        raise UsageError(f"each of steps must be 2, 4, 8, ... times the one before, as in 4, 16, 64; not {steps!r}")
    return given


def _bias(levels: Sequence[_Level]) -> float:
    """Estimate the finest level's bias from each of the last two corrections, as it is proportional to the step."""
    finest = levels[-1].fine
    if not finest:
        return 0.0
    biases = [abs(a.sums.mean).max() / (finest / a.coarse - finest / a.fine) for a in levels[1:][-2:]]
    return float(max(biases, default=math.inf))


def _by_variance(levels: Sequence[Term]) -> list[float]:
    """Allocate runs by variance, with a floor from the level before, since a fine pair diverges only rarely."""
    variances = [float(level.variance.max()) for level in levels]
    for number in range(2, len(levels)):
        variances[number] = max(variances[number], variances[number - 1] / (2 * _REFINEMENT))
    return [math.sqrt(variance / level.cost) for variance, level in zip(variances, levels, strict=True)]


def _by_scaling(levels: Sequence[Term]) -> list[float]:
    """Allocate by Anderson and Higham's rule, n_l = n_0 (L - l_0) h_l, with the step h_l in units of the end time."""
    finer = [level for level in levels[1:] if isinstance(level, _Level)]
    return [1.0, *(len(finer) / (level.fine or level.coarse) for level in finer)]


def _work(levels: Sequence[_Level]) -> float:
    return sum(level.size * level.cost for level in levels)


def _row(level: _Level, column: tuple[Any, ...]) -> dict[str, Any]:
    sums = level.sums
    moments = {"mean": sums.mean, "variance": sums.variance, "kurtosis": sums.kurtosis}
    figures = {name: float(values[column]) for name, values in moments.items()}
    return {"steps": level.name, "runs": level.size, **figures, "cost": level.cost}
