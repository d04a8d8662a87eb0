"""The channels that the terms of the factored search merge. Each is one outcome of its term."""

from collections.abc import Sequence
from itertools import accumulate, chain

from rxn.compiler.ir import INT, Value
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.rssa.factoring import Term
from rxn.compiler.methods.rssa.padded import PaddedChanges

_VECTOR = 4
_COMPARED_AT_ONCE = 5 * _VECTOR + 1
_RATES_IN_A_LINE, _ROWS_IN_A_LINE = 8, 3
"""About how many of each a cache line holds."""
_MAX_ROWS_PREFETCHED = 12


class Outcomes:
    """The outcomes of all terms in one list, with their state changes and the running sums of their rate constants."""

    def __init__(self, channels: Channels, terms: Sequence[Term], changes: PaddedChanges) -> None:
        self.k, self.run = channels.k, channels.run
        k = self.k
        listed = list(chain.from_iterable(term.channels for term in terms))
        self.start = k.table("first outcomes", [0, *accumulate(len(term.channels) for term in terms)])
        self.channel = k.table("outcome channels", listed)
        self.has_long = bool(changes.is_left_out.any())
        self.is_long, *columns = k.columns("outcomes", [changes.is_left_out[listed], *changes.columns(listed)])
        """Whether an outcome has too many changes for `changes` to give them."""
        self._changes = list(zip(columns[: changes.width], columns[changes.width :], strict=True))
        self._rate = k.table("outcome rates", channels.rates[listed])
        self._rate_up_to = k.array("rates up to", len(listed) + _COMPARED_AT_ONCE)
        self._most = max((len(term.channels) for term in terms), default=1)

    def sum_rates(self, term: Value) -> Value:
        """Sum the rate constants of a term for `find`, and return their total."""
        rate = self.k.variable(0.0)
        with self.k.range(self.start[term], self.start[term + 1]) as outcome:
            rate += self.run.values[self._rate[outcome]]
            self._rate_up_to[outcome] = rate
        return rate.get()

    def changes(self, outcome: Value) -> list[tuple[Value, Value]]:
        """Return the variables that an outcome changes, each with the amount, and with the gains first."""
        return [(variable[outcome], amount[outcome]) for variable, amount in self._changes]

    def prefetch(self, start: Value) -> None:
        """Fetch what `find` compares for the term whose outcomes begin at `start`."""
        for ahead in range(0, min(self._most, _COMPARED_AT_ONCE) - 1, _RATES_IN_A_LINE):
            self._rate_up_to.prefetch(start + ahead)

    def find(self, term: Value, start: Value, point: Value, pairs: Value) -> Value:
        """Return the outcome of a term in which `point` falls. The point is known to be below the term's total."""
        k, outcome = self.k, self.k.variable(start)
        for ahead in range(0, min(self._most, _MAX_ROWS_PREFETCHED), _ROWS_IN_A_LINE) if self._most > 1 else ():
            self.is_long.prefetch(start + ahead)
        if self._most > _COMPARED_AT_ONCE:
            left = k.variable(self.start[term + 1] - start)
            with k.loop() as loop:
                loop.exit_if(left <= _COMPARED_AT_ONCE)
                half = left >> 1
                outcome += (point < self._rate_up_to[outcome + half - 1] * pairs).select(0, half)
                left -= half
        compared = min(self._most, _COMPARED_AT_ONCE) - 1  # the last outcome cannot be passed
        is_beyond = k.value(1 << compared)
        for first in range(0, compared, _VECTOR):
            is_beyond |= (point < self._rate_up_to.load(outcome + first, _VECTOR) * pairs).mask() << first
        return outcome + k.intrinsic("cttz", is_beyond, kind=INT)
