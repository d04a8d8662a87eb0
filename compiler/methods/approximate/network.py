"""The channels of a plan, as methods that step all of them at once need them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.shapes import Load
from rxn.compiler.ir import Value
from rxn.compiler.methods.exact import direct
from rxn.dsl.model.maths.expressions import Expr, apply, walk
from rxn.dsl.model.maths.operations import COMPARISONS, SWITCHES

OfSpecies = Callable[[Value | int], Value]

_MAX_UNROLLED = 16
_SWITCH_MARGIN = 4.0
"""How many steps away a switch is kept, so that the noise of one step does not carry a count over it."""


class Network:
    """Tables of the channels' changes and orders, with loops over them that are unrolled in a small model."""

    def __init__(self, run: Run, max_unrolled: int = _MAX_UNROLLED) -> None:
        self.k, self.run, self.plan = run.k, run, run.plan
        k, plan, channels = self.k, self.plan, run.plan.channels
        self.size = len(channels)
        self.is_unrolled = max(self.size, plan.counts) <= max_unrolled and direct.is_small(plan)
        self.cost = 20 + 12 * self.size + 4 * plan.counts
        """The cost of evaluating every propensity, in roughly nanoseconds."""
        self.laws = run.expressions("propensities", [channel.propensity for channel in channels], rates=True)
        changes = [[item for item in channel.change if item[0] < plan.counts] for channel in channels]
        self.changes = k.lists("leap changes", changes, fields=2)
        self.signal = k.table("leap signals", [dict(channel.change).get(plan.signal, 0) for channel in channels])
        triggers = [e.trigger for e in plan.events if e.event.kind in ("when", "stop") and not plan.space]
        guarded = self.guards = [*plan.laws, *(part for trigger in triggers for part in _thresholds(trigger))]
        self.switches = [number for number, law in enumerate(guarded) if is_switch(law)]
        margins = np.ones(len(guarded))
        margins[self.switches] = _SWITCH_MARGIN
        self.margins = k.table("margins", margins)
        reads = [[part.value for part in walk(law) if part.op == "count"] for law in guarded]
        self.guarded, self.guarded_reads = (
            run.expressions("guarded", guarded, rates=True),
            k.lists("guarded reads", reads),
        )
        """The custom laws and triggers, which a step must keep from changing much, and the counts that each reads."""
        self.orders = [0] * plan.counts
        """The highest order of mass action that reads each count; 1 if only something else reads it."""
        for channel in channels:
            reaction = plan.model.reactions[channel.reaction]
            order = reaction.order if channel.law and reaction.mass_action else len(channel.factors)
            for species in (index for index in channel.reads if index < plan.counts):
                self.orders[species] = max(self.orders[species], order)
        self._paired = {c.factors[0] for c in channels if len(set(c.factors)) < len(c.factors)}
        for species in (species for read in reads for species in read):
            self.orders[species] = max(self.orders[species], 1)
        is_paired = [int(species in self._paired) for species in range(plan.counts)]
        self._orders, self._is_paired = k.columns("orders", [self.orders, is_paired])

    def channels(self) -> Iterator[Value | int]:
        return self.k.each(self.size, self.is_unrolled)

    def species(self) -> Iterator[Value | int]:
        return self.k.each(self.plan.counts, self.is_unrolled)

    def bounds_within(self, law: Value | int, load: Load, level: OfSpecies, reach: OfSpecies) -> list[Value]:
        """Return the bounds of a guarded law while each count is within `reach` times the margin of its `level`."""
        margin = self.margins[law]
        return self.guarded.bounds(law, box(load, level, lambda species: margin * reach(species)))

    def order(self, species: Value | int) -> Value:
        """Return the highest order of a law that reads the count, or 0 if nothing reads it."""
        return self.k.value(self.orders[species]) if isinstance(species, int) else self._orders[species]

    def is_paired(self, species: Value | int) -> Value:
        """Return whether a propensity has the factor x (x - 1) of this count."""
        return self.k.value(species in self._paired) if isinstance(species, int) else self._is_paired[species] != 0


def box(load: Load, level: OfSpecies, reach: OfSpecies) -> Load:
    """Return a `Load` for interval bounds, in which each count is within `reach` of its `level` and not negative."""

    def load_in_box(op: str, index: Any) -> Value:
        if op not in ("low", "high"):
            return load(op, index)
        return (level(index) - reach(index) if op == "low" else level(index) + reach(index)).max(0.0)

    return load_in_box


def is_switch(law: Expr) -> bool:
    """Return whether a law jumps or bends at some count, which its derivatives elsewhere do not show."""
    jumps = (part for part in walk(law) if part.op in SWITCHES)
    return any(part.op == "count" for part in walk(*jumps))


def switches_in(*laws: Expr) -> list[Expr]:
    """Return an expression for each jump or bend of the laws, which is constant on either side of it."""

    def side(part: Expr) -> Expr:
        if part.op in ("min", "max", "abs"):
            return apply("<", *(part.args if len(part.args) == 2 else (part.args[0], 0)))
        return apply("floor", part.args[0] / part.args[1]) if part.op == "mod" else part

    return [side(part) for part in walk(*laws) if part.op in SWITCHES and is_switch(part)]


def _thresholds(trigger: Expr) -> list[Expr]:
    """Return the parts of a trigger that a step must not pass over.

    That is the trigger itself, unless it reads the time. It may then hold for only part of a step, so its comparisons
    and counts are guarded one by one.
    """
    if not any(part.op in ("time", "tabulated") for part in walk(trigger)):
        return [trigger]
    return [part for part in walk(trigger) if part.op == "count" or (part.op in COMPARISONS and is_switch(part))]
