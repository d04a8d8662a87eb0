"""Antithetic pairs of exact runs, which draw u and 1 - u: the AV-SSA and AV-RSSA of the anticorrelated RSSA paper.

AV-SSA is the direct method with complemented random numbers in every second run. AV-RSSA keeps one set of bounds for
both paths: see `methods/rssa/pair.py`.
"""

from dataclasses import replace

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.estimators.coupled_pair import joined, named, renamed
from rxn.compiler.estimators.observables import EVENTS, SPACE, TIMED_RATES, MethodRequest, obstacle, refuse
from rxn.compiler.ir import Builder, Value
from rxn.compiler.ir.random import Generator
from rxn.compiler.methods.choice import Choice, choose
from rxn.compiler.methods.info import BURSTS, DELAYS, DRAWS, VARIABLES, MethodInfo
from rxn.compiler.methods.registry import METHODS
from rxn.compiler.methods.rssa.pair import AntitheticRssa
from rxn.compiler.pipeline import Variant
from rxn.compiler.plan.plan import Plan
from rxn.compiler.plan.planner import make_plan
from rxn.dsl.errors import UsageError

AV_SSA, AV_RSSA = "av-ssa", "av-rssa"
_NEED_ONE_CLOCK = (EVENTS, DELAYS, TIMED_RATES, VARIABLES)


def antithetic(choice: Choice, requested: MethodRequest) -> Choice:
    """Return AV-SSA, whose caller averages runs 2i and 2i + 1, or AV-RSSA, of which one run is a whole pair."""
    refuse(choice, "antithetic", [SPACE, BURSTS, DRAWS], "the estimator 'plain'")
    model = choice.plan.model
    if requested.method not in ("auto", "direct", "rssa") or requested.options.keys() & choice.method.options.keys():
        raise UsageError("the estimator 'antithetic' takes the method direct (AV-SSA) or rssa (AV-RSSA), and no option")
    if requested.method == "rssa" or (choice.method.name == "rssa" and not obstacle(choice, _NEED_ONE_CLOCK)):
        refuse(choice, "antithetic", _NEED_ONE_CLOCK, "it with the method 'direct' (AV-SSA) in place of 'rssa'")
        plan = make_plan(joined(model, renamed(model), lambda a, b: (a + b) / 2))
        return named(Choice(plan, MethodInfo(AV_RSSA, "", AntitheticRssa), {}, ""), 2 * model.reactions)
    direct = choose(model, "direct", {})
    return Variant(direct.plan, replace(METHODS["direct"], name=AV_SSA), direct.options, "", run=_MirroredRun)


class _Mirror(Generator):
    """A generator whose stream 2i + 1 has the bits of stream 2i inverted, which turns u into 1 - u."""

    def __init__(self, plain: Generator) -> None:
        super().__init__(plain.k, plain.state)
        self._mask = self.k.scalar("mirror", np.int64)

    def seed(self, seed: Value, stream: Value) -> None:
        super().seed(seed, stream >> 1)
        self._mask.set(-(stream & 1))

    def bits(self) -> Value:
        return super().bits() ^ self._mask


class _MirroredRun(Run):
    def __init__(self, k: Builder, plan: Plan) -> None:
        super().__init__(k, plan)
        self.random = _Mirror(self.random)
