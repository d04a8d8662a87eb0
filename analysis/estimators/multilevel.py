"""Multilevel Monte Carlo: a mean from many rough leaping paths, corrected by fewer and fewer finer ones.

A survey with runs of its own picks the levels. It compares ladders by the sum of sqrt(variance * cost) over their
levels, whose square is the work that a unit of standard error takes (Senapati, 2018, equation 3.21).
"""

import math
from collections.abc import Sequence
from itertools import count, pairwise
from typing import Any

import numpy as np

from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.estimators.problem import EstimationProblem, caution, positive
from rxn.analysis.estimators.tasks import firing_cost
from rxn.analysis.estimators.terms import Goal, Term, doubt, extend, figures, reach
from rxn.compiler.estimators.coupled_pair import paired_name
from rxn.compiler.estimators.multilevel import CAP, STEP, correction, leaps
from rxn.compiler.estimators.observables import unchanged
from rxn.compiler.methods.approximate.network import is_switch
from rxn.dsl.errors import Diagnostic, UsageError, warn

ALLOTMENTS = ("variance", "scaling")
_REFINEMENT = 4
"""A power of two, so that the steps of neighbouring levels fall on the very same floats."""
_EXACT_SURVEY, _LEAP_SURVEY, _LONGEST_SURVEY = 32, 64, 2048
_SURVEY_SHARE = 0.005
"""Of the work of the best ladder so far, that a level's survey may take beyond its first runs."""
_MAX_STEPS = 2**30
_BIAS = 1 / 3
"""Of the tolerance. A 95% interval that is off by this still holds 93.7%."""
# In roughly nanoseconds:
_DRAW, _FROZEN_RATE, _EVENT, _ASSIGNED_RATE = 12, 1, 150, 20
_SURVEY, _ESTIMATE = range(2)
"""Streams of random numbers."""


class _Level(Term):
    """Paths of `fine` steps less paths of `coarse` steps. 0 is an exact path for `fine`, and no path for `coarse`."""

    def __init__(self, problem: EstimationProblem, fine: int, coarse: int, cap: float, stream: int) -> None:
        self.fine, self.coarse = fine, coarse
        until, settings, reactions = float(problem.request.times[-1]), problem.settings, len(problem.model.reactions)
        if fine or coarse:
            settings |= {paired_name(name): value for name, value in settings.items()}
            settings |= {paired_name(STEP): coarse and until / coarse, paired_name(CAP): cap}
            settings |= {STEP: until / fine, CAP: cap} if fine else {}
        rewrite = leaps if fine else correction if coarse else unchanged
        super().__init__(problem, rewrite, settings, (stream, fine, coarse))
        self.patient_work = 0
        if fine:
            self.firing_cost = _DRAW
            self.fixed_cost += _FROZEN_RATE * reactions * (2 * fine + coarse)
        else:
            self.fixed_cost += coarse * (_EVENT + _ASSIGNED_RATE * reactions)

    @property
    def name(self) -> str:
        return f"{self.fine or 'exact'}" + f" - {self.coarse}" * bool(self.coarse)

    @property
    def spread(self) -> float:
        return float(np.nan_to_num(self.variance, nan=math.inf, posinf=math.inf).max())

    @property
    def effort(self) -> float:
        return math.sqrt(self.spread * self.cost)


def multilevel_mean(
    problem: EstimationProblem, goal: Goal, exact: bool, steps: Sequence[int] | None, allot: str
) -> Estimate:
    if goal.tolerance is None:
        raise UsageError("the estimator 'mlmc' allots its own runs; give it a tolerance")
    given = None if steps is None else _read_steps(steps)
    problem.recipe(leaps).prepared()  # a model is refused before any work is done
    survey = _Survey(problem)
    ladder = [] if not problem.request.times[-1] else given or survey.ladder(goal.tolerance)
    if not ladder:
        warn([Diagnostic("leaps would save no work on this model, so all runs are exact", severity="notice")])
    elif not exact and (cause := _hidden_bias(problem)):
        message = f"leaps of all lengths can miss {cause} alike, which hides their bias; so the exact level is kept"
        warn([Diagnostic(message, severity="notice")])
        exact = True
    elif not exact and not given:
        ladder = [ladder[0] * _REFINEMENT**level for level in range(3)]  # the fewest that show how the bias falls
    ends = [0, *ladder, *[0] * (exact or not ladder)]
    levels = [survey.level(fine, coarse, _ESTIMATE) for coarse, fine in pairwise(ends)]
    while True:
        reach(problem, levels, goal, _by_scaling if allot == "scaling" else _by_variance)
        bias, last = _bias(levels), levels[-1]
        if given or bias <= _BIAS * goal.tolerance:
            break
        is_leap_cheaper = _REFINEMENT * last.cost < survey.correction_cost(last.fine)
        levels.append(survey.level(_REFINEMENT * last.fine * is_leap_cheaper, last.fine, _ESTIMATE))
    if bias > _BIAS * goal.tolerance:
        size = f"about {bias:.2g}" if bias < math.inf else "unknown"
        caution(f"the bias of leaps of these steps is {size}", "add finer steps, or keep the exact level")
    subjects = [f"level '{level.name}'" for level in levels]
    doubt(levels, subjects, "use a smaller tolerance or fewer levels, or the estimator 'plain'")
    found = figures(problem, levels)
    worst = np.unravel_index(found[1].argmax(), found[1].shape)
    return problem.estimate(
        list(found),
        "mlmc",
        "leaps" if last.fine else last.recipe.choice.method.name,
        levels=tuple(_row(level, worst) for level in levels),
        details={"bias": bias if bias < math.inf else None, "cost": survey.work + _work(levels)},
    )


class _Survey:
    def __init__(self, problem: EstimationProblem) -> None:
        self._problem, self._cap = problem, 0.0
        self._exact = self.level(0, 0, _SURVEY)
        extend(problem, {self._exact: _EXACT_SURVEY})
        self.work, self._firings = _work([self._exact]), self._exact.firings / _EXACT_SURVEY
        self._cap = 4 * self._firings + 100  # no sound leap comes near it, and one that is unstable stays affordable

    def level(self, fine: int, coarse: int, stream: int) -> _Level:
        return _Level(self._problem, fine, coarse, self._cap, stream)

    def correction_cost(self, steps: int) -> float:
        level = self.level(0, steps, _SURVEY)
        return level.fixed_cost + firing_cost(level.recipe.choice) * self._firings

    def ladder(self, tolerance: float) -> list[int]:
        """The steps of each leaping level. None, if exact runs alone are the least work."""
        exact = self._exact
        best, best_ladder = exact.effort, list[int]()
        effort, ladder = math.inf, list[int]()
        for steps in (_REFINEMENT**power for power in count()):
            alone, finer = self.level(steps, 0, _SURVEY), self.level(_REFINEMENT * steps, steps, _SURVEY)
            extend(self._problem, dict.fromkeys((alone, finer), _LEAP_SURVEY))
            spare = _SURVEY_SHARE * min(best / tolerance, 1e9) ** 2
            extend(self._problem, {level: min(spare / level.cost, _LONGEST_SURVEY) for level in (alone, finer)})
            self.work += _work([alone, finer])
            effort, ladder = min((alone.effort, [steps]), (effort, [*ladder, steps]))
            # The variance against an exact path is that of all finer levels, which falls in step with their steps.
            left = finer.spread * _REFINEMENT / (_REFINEMENT - 1)
            is_lifelike = exact.spread / 4 < alone.spread < 4 * exact.spread
            total = effort + math.sqrt(left * self.correction_cost(steps)) if is_lifelike else math.inf
            if total < best:
                best, best_ladder = total, ladder
            elif not math.sqrt(exact.spread * finer.cost) < best / (1 + bool(best_ladder)) or finer.cost > exact.cost:
                break
            effort += finer.effort
        return best_ladder


def _hidden_bias(problem: EstimationProblem) -> str:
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
    """That of a leap falls in step with its length, so each of the last two corrections gives an estimate."""
    finest = levels[-1].fine
    if not finest:
        return 0.0
    biases = [abs(a.sums.mean).max() / (finest / a.coarse - finest / a.fine) for a in levels[1:][-2:]]
    return float(max(biases, default=math.inf))


def _by_variance(levels: Sequence[Term]) -> list[float]:
    """A fine level varies through rare partings of its paths, which a few runs miss; the level before sets a floor."""
    spreads = [float(level.variance.max()) for level in levels]
    for number in range(2, len(levels)):
        spreads[number] = max(spreads[number], spreads[number - 1] / (2 * _REFINEMENT))
    return [math.sqrt(spread / level.cost) for spread, level in zip(spreads, levels, strict=True)]


def _by_scaling(levels: Sequence[Term]) -> list[float]:
    """Anderson and Higham's rule: n_l = n_0 (L - l_0) h_l, with the whole time as the unit of the step h_l."""
    finer = [level for level in levels[1:] if isinstance(level, _Level)]
    return [1.0, *(len(finer) / (level.fine or level.coarse) for level in finer)]


def _work(levels: Sequence[_Level]) -> float:
    return sum(level.size * level.cost for level in levels)


def _row(level: _Level, column: tuple[Any, ...]) -> dict[str, Any]:
    sums = level.sums
    moments = {"mean": sums.mean, "variance": sums.variance, "kurtosis": sums.kurtosis}
    figures = {name: float(values[column]) for name, values in moments.items()}
    return {"steps": level.name, "runs": level.size, **figures, "cost": level.cost}
