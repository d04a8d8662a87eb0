"""Estimates the derivatives of means, by central finite differences."""

from collections.abc import Mapping, Sequence

import numpy as np

from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.estimators.problem import EstimationProblem, caution, listed, positive
from rxn.analysis.estimators.terms import Goal, Term, mean_and_error, sample_to_goal, share_stopped, warn_of_heavy_tails
from rxn.compiler.estimators.coupled_pair import differences, paired_name
from rxn.compiler.estimators.observables import unchanged
from rxn.dsl.errors import UsageError, warn
from rxn.dsl.language.values import has_unit
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.maths.expressions import symbol
from rxn.dsl.model.model import Species

ESTIMATORS = ("coupled", "independent")
DEFAULT_STEP = 0.01


def sensitivity(
    problem: EstimationProblem,
    wrt: str | Sequence[str],
    goal: Goal,
    estimator: str,
    step: float | Mapping[str, float | str],
) -> Estimate:
    """Estimate the derivative of each expression's mean with respect to each name in `wrt`."""
    names = list(dict.fromkeys(listed("wrt", wrt)))
    if isinstance(step, Mapping) and (stray := step.keys() - set(names)):
        raise UsageError(f"there is a step for '{min(stray)}', which is not in wrt")
    ends = {name: _ends(problem, name, step) for name in names}
    found, sampled = [], list[Term]()
    for number, (name, (low, high)) in enumerate(ends.items()):
        below, above, weight = problem.settings_with(name, low), problem.settings_with(name, high), 1 / (high - low)
        if estimator == "coupled":
            terms = [
                Term(problem, differences, above | {paired_name(n): value for n, value in below.items()}, (), weight)
            ]
        else:
            terms = [Term(problem, unchanged, above, (0,), weight), Term(problem, unchanged, below, (1,), -weight)]
        sample_to_goal(problem, terms, goal, span=(number / len(names), (number + 1) / len(names)))
        warn_of_heavy_tails(terms, [f"the differences in '{name}'"] * len(terms), "ask for more runs or a larger step")
        subject = "the change in '{}' with '" + name.replace("{", "{{").replace("}", "}}") + "'"
        sampled += terms
        found.append(mean_and_error(problem, terms, subject))
    if not isinstance(wrt, str):
        axes = problem.axes | {"wrt": names}
        problem.axes = {axis: axes[axis] for axis in ("expression", "wrt", "time") if axis in axes}
    method = terms[0].recipe.choice.method.name
    details = {"between": {name: list(pair) for name, pair in ends.items()}}
    return problem.estimate(list(np.stack(found, axis=2)), estimator, method, share_stopped(sampled), details=details)


def _ends(problem: EstimationProblem, name: str, step: float | Mapping[str, float | str]) -> tuple[float, float]:
    """Return the two values of `name` to compare. A value that is not negative stays so, and a count stays whole."""
    declared = problem.inputs.settings.settable(name)
    model, value = problem.model, float(problem.start.known[symbol(name)])
    if not np.isfinite(value):
        raise UsageError(f"'{name}' has no one finite value to vary; set it")
    follows = Dependence(model, [symbol(name)])
    followers = [species for species in model.species if follows(species.value)]
    assigned = {target for event in model.events for target, amount in event.assignments if follows(amount)}
    counted = [*followers, *(species for species in model.species if species.name in assigned)]
    is_discrete = problem.choice.plan.is_discrete
    is_count = is_discrete and (isinstance(declared, Species) or any(not species.rounded for species in counted))
    value = float(round(value)) if is_discrete and isinstance(declared, Species) else value
    if isinstance(step, Mapping) and name in step:
        given = step[name] if has_unit(step[name]) else positive(f"the step of '{name}'", step[name])
        size = positive(f"the step of '{name}'", problem.settings_with(name, given)[name])
        warn(problem.inputs.settings.read({name: given}, 1, "stepped by")[1] if not has_unit(given) else [])
    else:
        share = positive("step", DEFAULT_STEP if isinstance(step, Mapping) else step, maximum=1)
        size = share * (abs(value) or 1)
        size = max(round(size), 1) if is_count and value.is_integer() else size
    ends = (value if 0 <= value < size else value - size), value + size
    if ends[0] == ends[1]:
        raise UsageError(f"a step of {size:g} is lost in the rounding of '{name}'")
    for end in ends:
        settings = problem.settings_with(name, end)
        moves_a_setting = is_discrete and settings != problem.settings | {name: end}  # a concentration, by the volume
        if (problem.inputs.start(settings).notices and any(s.rounded for s in followers)) or moves_a_setting:
            hint = "choose a step that keeps them whole, or take the sensitivity to the species"
            caution(f"initial counts that follow '{name}' are rounded, which distorts their difference", hint)
            break
    return ends
