"""The rejection-based SSA (Thanh, 2013, chapter 4).

Propensities are bounded over a box of states. Candidates are drawn from the upper bounds, each after an exponential
wait, and accepted with probability propensity / bound. Bounds are updated only when the state leaves the box.

By default the alias and the factored search take turns. The switch depends on counted work and never on a clock, so a
seed fixes the run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.rssa.alias import Alias
from rxn.compiler.methods.rssa.box import Box
from rxn.compiler.methods.rssa.factored import Factored
from rxn.compiler.methods.rssa.listed import Listed
from rxn.compiler.methods.rssa.padded import PaddedChanges
from rxn.compiler.methods.rssa.widths import Widths, given_widths

SEARCHES = ("auto", "linear", "tree", "alias", "factored")

# These amounts of work are in units of one rebuild of the alias table.
_FIRST_TURN = 2
"""The factored search's turn, which grows each time the alias search proves slower."""
_LONGEST_TURN = 200
_MAX_LOSS = 1
"""What the alias search may lose against the factored one before it gives way."""
_MAX_SAVED = 30


def build(run: Run, search: str = "auto", **intervals: Any) -> Method:
    widths = given_widths(run, **intervals)
    if search in ("linear", "tree"):
        return Listed(run, search, widths or Widths(run))
    return Rssa(run, search, widths)


class Rssa(Method):
    """RSSA with the alias search, the factored search, or whichever of them has lately done less work for a firing."""

    def __init__(
        self,
        run: Run,
        search: str = "auto",
        widths: Widths | None = None,
        searches: tuple[Factored, Alias] | None = None,
    ) -> None:
        """Take the two `searches`, which share a box, in place of the usual ones."""
        super().__init__(run)
        k = self.k
        self._search = search
        if not searches:
            box, changes = Box(Channels(run)), PaddedChanges(run)
            searches = Factored(box, changes, widths), Alias(box, changes, widths)
        self._factored, self._alias = searches
        self._box = self._alias.box
        self._rebuild_cost = self._alias.table.cost
        self._is_alias, self._is_outdated = k.scalar("is alias", np.int64), k.scalar("is outdated", np.int64)
        self._work, self._firings = k.scalar("turn work", np.int64), k.scalar("turn firings", np.int64)
        """Both count the present turn. Inside `advance` they are offset by the budget and the firings left."""
        self._turn, self._credit, self._factored_cost = k.scalar("turn"), k.scalar("credit"), k.scalar("factored cost")

    def start(self) -> None:
        self._box.reset()
        self._factored.start()
        self._alias.start()
        self._turn.set(_FIRST_TURN * self._rebuild_cost)
        self._is_alias.set(self._search == "alias")
        self._is_outdated.set(1)
        self._work.set(0)
        self._firings.set(0)

    def changed(self, variable: Value) -> None:
        with self.k.when(self._is_outdated == 0):
            with self.k.either(self._is_alias != 0) as (if_alias, if_factored):
                with if_alias:
                    self._is_outdated.set(self._box.is_outside(variable))
                with if_factored:
                    self._factored.changed(variable)

    def resume(self) -> None:
        self._is_outdated.set(self._is_outdated | self._box.faulty)  # the fault may have passed with the state
        self._alias.resume()
        self._factored.resume()

    def advance(self) -> None:
        """Fire reactions as `Method.advance` says.

        A switch of search also returns, which the driver takes for a pause.
        """
        k, run = self.k, self.run
        self._work += run.job.budget
        self._firings += run.firings_left
        with k.either(self._is_alias != 0) as (if_alias, if_factored):
            with if_alias:
                self._advance_alias()
            with if_factored:
                self._advance_factored()
        self._work -= run.job.budget
        self._firings -= run.firings_left

    @subroutine()
    def _advance_alias(self) -> None:
        if self._search != "factored":
            self._take_turn(self._alias, self._leave_alias_if_slower)

    @subroutine()
    def _advance_factored(self) -> None:
        if self._search != "alias":
            self._take_turn(self._factored, self._leave_factored_if_due)

    def _take_turn(self, search: Alias | Factored, should_switch: Callable[..., Value]) -> None:
        with self.k.when(self._is_outdated != 0):
            search.rebuild()
            self._is_outdated.set(0)
        search.advance(should_switch if self._search == "auto" else lambda *_: self.k.value(False))

    def _take_counters(self) -> tuple[Value, Value]:
        """Return the work and the firings since the last call."""
        work, firings = self._work - self.run.job.budget, self._firings - self.run.firings_left
        self._work.set(self.run.job.budget)
        self._firings.set(self.run.firings_left)
        return work, firings

    def _leave_factored_if_due(self) -> Value:
        """Switch to the alias search if the factored one has had its turn, and return whether it has."""
        is_due = self._work - self.run.job.budget > self._turn
        with self.k.when(is_due, rarely=True):
            work, firings = self._take_counters()
            self._factored_cost.set(work / firings.max(1))
            self._credit.set((1 + _MAX_LOSS) * self._rebuild_cost)
            self._switch()
        return is_due

    def _leave_alias_if_slower(self, coming: int) -> Value:
        """Switch to the factored search if that is cheaper, given the `coming` work, and return whether it is."""
        work, firings = self._take_counters()
        credit = self._credit + firings * self._factored_cost.min(self._rebuild_cost / 4) - work
        self._credit.set(credit.min(_MAX_SAVED * self._rebuild_cost))
        with self.k.when(credit >= _MAX_SAVED * self._rebuild_cost):
            self._turn.set(_FIRST_TURN * self._rebuild_cost)
        with self.k.when(credit < coming, rarely=True):
            self._turn.set((8 * self._turn).min(_LONGEST_TURN * self._rebuild_cost))
            self._switch()
        return credit < coming

    def _switch(self) -> None:
        self._is_alias.set(self._is_alias ^ 1)
        self._is_outdated.set(1)
        self.resume()
