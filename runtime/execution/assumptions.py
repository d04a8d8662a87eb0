"""Turns the evidence of an ensemble into a warning that its approximate method does not fit the model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import ASSUMPTION_LIMITS, Assumption, evidence_rows, evidence_shape
from rxn.compiler.methods.choice import Choice
from rxn.compiler.plan.plan import Semantics
from rxn.dsl.errors import Diagnostic, warn
from rxn.dsl.language.printer import equation_text

_MAX_NAMED = 3
MESSAGES = {
    Assumption.ABUNDANT: "too few molecules of {subjects} are present for real amounts to stand for counts",
    Assumption.SMOOTH_LAW: "the rate of {subjects} depends on single molecules, which real amounts blur",
    Assumption.SHORT_STEPS: "the fixed step is too long for the lifetime of {subjects}",
    Assumption.SLOW_REACTIONS: "reactions make or use up {subjects} too fast to take diffusion in separate steps",
    Assumption.ACCURATE_END: "the errors of its steps add up in {subjects}",
    Assumption.ACCURATE_COURSE: "the errors of its steps add up in {subjects}",
    Assumption.SEPARATE_SCALES: "the time scales are not apart, so {subjects} had to fire one at a time",
}


class Violation(NamedTuple):
    """A broken assumption, with the species or reactions that break it, worst first."""

    assumption: Assumption
    subjects: list[int]


def blank_evidence(choice: Choice) -> NDArray[np.float64]:
    """Return the evidence of no runs, to which that of runs can be added. Only approximate noise leaves any."""
    assumes_nothing = choice.method.exact or choice.plan.semantics is Semantics.DETERMINISTIC
    return np.zeros((0, 2) if assumes_nothing else evidence_shape(choice.plan))


def find_violation(choice: Choice, evidence: NDArray[np.float64]) -> Violation | None:
    """Return the first assumption that the summed evidence of some runs shows to be broken, if any."""
    if not evidence.size:
        return None
    excess, scale = abs(evidence[:, 0]), evidence[:, 1]
    # Rounded, so that the order in which threads delivered their sums does not decide a tie.
    shares = np.divide(excess, scale, out=np.zeros_like(excess), where=scale > 0).round(6)
    for assumption, rows in evidence_rows(choice.plan).items():
        found = shares[rows.start : rows.stop]
        if (broken := np.flatnonzero(found > ASSUMPTION_LIMITS[assumption])).size:
            return Violation(assumption, broken[np.argsort(-found[broken], kind="stable")].tolist())
    return None


def warn_of_violation(choice: Choice, evidence: NDArray[np.float64]) -> None:
    """Issue one warning if the summed evidence shows that an assumption is broken."""
    if violation := find_violation(choice, evidence):
        warn([describe_violation(choice, violation)])


def describe_violation(choice: Choice, violation: Violation, where: str = "") -> Diagnostic:
    """Return the warning, which names the species or reactions and a method that fits."""
    model, shown = choice.plan.model, violation.subjects[:_MAX_NAMED]
    if violation.assumption.is_of_reactions:
        names, position = [equation_text(model.reactions[n]) for n in shown], model.reactions[shown[0]].position
    else:
        names, position = [model.species[n].name for n in shown], model.species[shown[0]].position
    others = len(violation.subjects) - len(shown)
    subjects = ", ".join(f"'{name}'" for name in names) + f" and {others:,} more" * bool(others)
    cause = MESSAGES[violation.assumption].format(subjects=subjects)
    message = f"{verdict(choice, violation.assumption)}{where}: {cause}"
    return Diagnostic(message, position, advice(choice, violation.assumption), "warning")


def verdict(choice: Choice, assumption: Assumption) -> str:
    """Return what a broken assumption means for the method."""
    outcome = "gains little" if assumption is Assumption.SEPARATE_SCALES else "may be inaccurate"
    return f"the method '{choice.method.name}' {outcome}"


def advice(choice: Choice, assumption: Assumption) -> str:
    """Return what a user can do about a broken assumption."""
    other = f"use the method {choice.method.safer}"
    if assumption is Assumption.SEPARATE_SCALES:
        return f"{other}; large counts, a driven cycle or a trigger on a fast count have the same effect"
    if choice.fixed_step and assumption not in (Assumption.ABUNDANT, Assumption.SMOOTH_LAW):
        return f"lower or leave out the option '{choice.fixed_step}', or {other}"
    return other
