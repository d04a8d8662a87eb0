"""Reconciles the real amounts of the Langevin equation with laws that were written for whole counts."""

import math

from rxn.compiler.abi import Assumption
from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.ir import Array, Value
from rxn.compiler.methods.approximate.error_estimate import ErrorEstimate
from rxn.compiler.methods.approximate.network import Network, box, is_switch
from rxn.compiler.plan.plan import Channel, Plan, count
from rxn.dsl.model.maths.expressions import Expr, apply, product, substitute

_OVERSHOOT = 8
"""In firings. Near the zero of a law, the noise of an adaptive step is at most about one."""
_SLIGHT = 0.01
"""A rate that is off by less than this share adds no error, which would then have to be carried through every step."""


class WholeCounts:
    """Looks after the custom laws, and those of mass action with a repeated reactant."""

    def __init__(self, network: Network, evidence: Evidence, errors: ErrorEstimate) -> None:
        self._errors = errors
        self.k, self._network, self._evidence, plan = network.k, network, evidence, network.plan
        self._custom = [number for number, channel in enumerate(plan.channels) if channel.law]
        whole = {number: _for_whole_counts(plan, plan.channels[number]) for number in self._custom}
        whole = {number: law for number, law in whole.items() if law is not plan.channels[number].law}
        self._whole = network.run.expressions("laws of whole counts", list(whole.values()), rates=True)
        self._compared = self.k.lists(
            "compared laws", [[(row, n, plan.channels[n].reaction) for row, n in enumerate(whole)]], fields=3
        )
        self._laws = self.k.lists("custom laws", [self._custom])
        self._firing = max((abs(by) for change in network.changes.entries for _, by in change), default=1)

    def zero_overshot(self, rates: Array) -> None:
        """Emit code that takes a faulty rate as zero if noise has just carried the amounts past the zero of its law.

        Whole counts stop at the zero of a law such as `N * (1 - N / 100)`, and real amounts overshoot it. A law
        that is faulty at the start, or all around the present amounts, is still an error.
        """
        k, run = self.k, self._network.run

        def reach(species: Value | int) -> Value:
            return _OVERSHOOT * self._firing + k.intrinsic("sqrt", run.values[species])

        for (channel,) in self._laws.over(self._row):
            is_faulty = ~(rates[channel] >= 0)
            with k.when(is_faulty.any(), rarely=True):
                _, high, _ = self._network.laws.bounds(channel, box(run.load, run.values.__getitem__, reach))
                is_overshot = (
                    is_faulty
                    & (run.time > run.start_time.min(0.0))
                    & (high >= 0)
                    & ((high < math.inf) | (rates[channel] < 0))
                )
                rates[channel] = is_overshot.select(0.0, rates[channel])

    def compare(self, rates: Array, span: Value) -> None:
        """Emit code that adds to the evidence how far the `rates` are from those of the nearest whole counts."""
        for row, channel, reaction in self._compared.over(self._row):
            rate, whole = (span > 0).select(rates[channel], 0.0), self._whole.value(row)
            excess = (whole < math.inf).select(rate - whole.max(0.0), 0.0)
            # One firing a run is added to the scale, so that a law that hardly ever fires is let be.
            scale = rate + (span > 0).select(1 / self._network.run.time_scale, 0.0)
            self._evidence.add(Assumption.SMOOTH_LAW, reaction, excess * span, scale * span)
            self._errors.add(channel, (abs(excess) > _SLIGHT * rate).select(excess * span, 0.0))

    @property
    def _row(self) -> Value | int:
        """The index of the one row of a list, as a constant if loops over it are to be unrolled."""
        return 0 if self._network.is_unrolled or not self._custom else self.k.value(0)


def _for_whole_counts(plan: Plan, channel: Channel) -> Expr:
    """Return the law as an exact method would find it near the same amounts, or the law itself if that is alike."""
    assert channel.law
    law, reaction = channel.law, plan.model.reactions[channel.reaction]
    counts = {plan.model.species[index].name: count(index) for index in channel.reads if index < plan.counts}
    if is_switch(law):
        law = substitute(law, {leaf: apply("floor", leaf + 0.5) for leaf in counts.values()})
    repeated = [(counts[name], n) for name, needed in reaction.reactants if name in counts for n in range(1, needed)]
    if reaction.mass_action and repeated:  # x^2 stands for x (x - 1)
        law = product([law, *(1 - n / apply("max", leaf, n) for leaf, n in repeated)])
    return law
