"""The channels of a plan, as methods that step all of them at once need them."""

from collections.abc import Iterator

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods import direct
from rxn.dsl.expr import TIME, Expr, parts

_MOST_UNROLLED = 16


class Network:
    """Loops over channels and species are unrolled if they are few."""

    def __init__(self, run: Run) -> None:
        self.k, self.run, self.plan = run.k, run, run.plan
        k, plan, channels = self.k, self.plan, run.plan.channels
        self.size = len(channels)
        self.is_unrolled = max(self.size, plan.counts) <= _MOST_UNROLLED and direct.is_small(plan)
        self.cost = 20 + 12 * self.size + 4 * plan.counts
        """Of evaluating every propensity, in roughly nanoseconds."""
        self.laws = run.expressions("propensities", [channel.propensity for channel in channels], rates=True)
        changes = [[item for item in channel.change if item[0] < plan.counts] for channel in channels]
        self.changes = k.lists("leap changes", changes, fields=2)
        self.signal = k.table("leap signals", [dict(channel.change).get(plan.signal, 0) for channel in channels])
        triggers = [e.trigger for e in plan.events if e.event.kind in ("when", "stop") and not plan.space]
        guarded = [channel.law for channel in channels if channel.law]
        guarded += [part for trigger in triggers for part in _timeless(trigger)]
        reads = [[part.value for part in parts(law) if part.op == "count"] for law in guarded]
        self.guarded, self.guarded_reads = (
            run.expressions("guarded", guarded, rates=True),
            k.lists("guarded reads", reads),
        )
        """What the step must keep from changing much, beyond mass action."""
        self.orders = [0] * plan.counts
        """The highest order of a channel that reads each count, with 3 for two of a kind."""
        for channel in channels:
            for species in channel.factors:
                order = len(channel.factors) + (channel.factors.count(species) > 1)
                self.orders[species] = max(self.orders[species], order)
        for species in (species for read in reads for species in read):
            self.orders[species] = max(self.orders[species], 1)
        self._orders = k.table("orders", self.orders)

    def channels(self) -> Iterator[Value | int]:
        return self.k.each(self.size, self.is_unrolled)

    def species(self) -> Iterator[Value | int]:
        return self.k.each(self.plan.counts, self.is_unrolled)

    def order(self, species: Value | int) -> Value:
        return self.k.value(self.orders[species]) if isinstance(species, int) else self._orders[species]


def _timeless(trigger: Expr) -> list[Expr]:
    """The trigger, or the counts in it if it also reads the clock."""
    return [part for part in parts(trigger) if part.op == "count"] if TIME in parts(trigger) else [trigger]
