"""Finds RSSA's search and interval widths by timing them (Thanh, 2013, section 4.4)."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.analysis.benchmarking.timing import affordable, attempt, checked_seconds
from rxn.compiler.methods.rssa.rssa import SEARCHES
from rxn.compiler.methods.rssa.widths import LOW_WIDTH, WIDTH, family
from rxn.dsl.errors import SimulationError
from rxn.dsl.model.model import Model
from rxn.runtime.compiled_model import CompiledModel

Point = NDArray[np.float64]

_MAX_GROUPS = 12
"""The most species and families that get a width each. With more, all share one width."""
_TRIALS = 100
"""The time is divided by this to give that of one trial."""
_PATIENCE = 4
_MIN_STEPS, _MAX_STEPS = 3, 100
_NARROWEST = 0.002


@dataclass(frozen=True)
class Tuning:
    """The fastest options of `rssa` for one model, as `rxn.tune` returns them.

    Attributes:
        options: the keywords for `rxn.compile(model, "rssa", **options)`.
        speedup: their speed over that of `rssa` with no options, timed afresh. Below 1, use no options.

    Example:
        >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
        >>> tuning = rxn.tune(model, 10, search="linear", seconds=0.1)
        >>> rxn.compile(model, "rssa", **(tuning.options if tuning.speedup > 1 else {})).method
        'rssa'
    """

    options: dict[str, Any]
    speedup: float


def spsa(
    cost: Callable[[Point, int], float], start: Point, low: Point, high: Point, goes_on: Callable[[int], bool]
) -> Point:
    """Minimise a noisy cost by simultaneous perturbation stochastic approximation (SPSA).

    Each step estimates the whole gradient from two costs that share a seed. Costs and coordinates are logarithms, so
    one set of gains suits any model.
    """
    random, point, step = np.random.default_rng(0), start, 0
    while goes_on(step):
        step += 1
        shift = 0.5 / step**0.101 * random.choice([-1.0, 1.0], len(point))
        ahead, behind = (cost(np.clip(point + sign * shift, low, high), step) for sign in (1, -1))
        move = 6 / (step + 2) ** 0.602 * (ahead - behind) / (2 * shift)
        point = np.clip(point - np.clip(move, -0.5, 0.5), low, high)
    return point


def tune(model: Model, search: str | None, seconds: float, until: float | None, **options: Any) -> Tuning:
    """Choose the search and whether low counts get an absolute width, and then tune the widths for about `seconds`."""
    seconds = checked_seconds(seconds)
    given = {} if search is None else {"search": search}
    candidates = [given] if given else [{"search": name} for name in SEARCHES if name != "auto"]
    plain = CompiledModel.from_model(model, "rssa", {})
    cost = _stopwatch(plain, seconds / _TRIALS, until, options)

    def cost_of(chosen: dict[str, Any], seed: int = 0) -> float:
        return cost(CompiledModel.from_model(model, "rssa", chosen), seed)

    starts = [one | {"width": WIDTH} | low for one in candidates for low in ({}, {"low_width": LOW_WIDTH})]
    best = min(starts, key=cost_of)
    groups, has_low = _groups(plain), "low_width" in best

    def options_at(point: Point) -> dict[str, Any]:
        values = [float(f"{value:.2g}") for value in np.exp(point)]
        widths = {"widths": dict(zip(groups, values, strict=False))} if groups else {"width": values[0]}
        return {"search": best["search"], **widths, **({"low_width": round(values[-1])} if has_low else {})}

    ranges = [(WIDTH, _NARROWEST, 1.0)] * max(len(groups), 1) + [(LOW_WIDTH, 1, 100)] * has_low
    start, low, high = np.log(ranges).T
    deadline = time.thread_time() + seconds

    def goes_on(step: int) -> bool:
        return step < _MIN_STEPS or (step < _MAX_STEPS and time.thread_time() < deadline)

    found = options_at(spsa(lambda point, seed: cost_of(options_at(point), seed), start, low, high, goes_on))
    tuned = CompiledModel.from_model(model, "rssa", found)
    return Tuning(found, math.exp(np.median([cost(plain, seed) - cost(tuned, seed) for seed in range(5)])))


def _groups(compiled: CompiledModel) -> list[str]:
    """Return the species and families that propensities depend on, or none if there is one or there are too many."""
    plan = compiled.program.plan
    read = (species for species, readers in zip(plan.model.species, plan.readers, strict=False) if readers)
    names = list(dict.fromkeys(family(species.name) for species in read if not species.fixed))
    return names if 1 < len(names) <= _MAX_GROUPS else []


def _stopwatch(
    plain: CompiledModel, seconds: float, until: float | None, options: dict[str, Any]
) -> Callable[[CompiledModel, int], float]:
    """Return a function that measures the log of the time a firing, on a job that takes `plain` about `seconds`."""
    trial = affordable(plain, seconds, until, seed=0, **options)[-1]
    if trial.share == 1 and trial.seconds < seconds / 10:
        trial = attempt(plain, 10 * seconds, until=trial.until, runs=10, seed=0, **options)
    if not trial.firings:
        raise SimulationError("there is nothing to tune: no run fires and ends in the time given")
    runs = max(1, round(trial.runs * seconds / max(trial.seconds, 1e-9)))

    def cost(compiled: CompiledModel, seed: int) -> float:
        timed = attempt(compiled, _PATIENCE * seconds, until=trial.until, runs=runs, seed=seed, **options)
        firings = timed.firings if timed.share == 1 else timed.share * runs * trial.firings / trial.runs
        return math.log(max(timed.seconds, 1e-9) / max(firings, 1))

    return cost
