"""The counters that `stats=True` adds to a result: the firings of each reaction, and the method's own work."""

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import Tally
from rxn.compiler.plan.plan import Plan
from rxn.dsl.language.printer import equation_text


def statistics(plan: Plan, tallies: NDArray[np.float64]) -> dict[str, object]:
    """Return the counters as entries for a result's `attrs`, without those that do not apply to the method."""
    firings = tallies[len(Tally) :].astype(np.int64)
    found: dict[str, object] = {"reaction_firings": firings}
    if tallies[Tally.TRIALS]:
        found["acceptance_rate"] = float(firings.sum() / tallies[Tally.TRIALS])
    if tallies[Tally.SEARCHES]:
        found["mean_search_depth"] = float(tallies[Tally.COMPARISONS] / tallies[Tally.SEARCHES])
    counted = (Tally.BOUND_UPDATES, Tally.REBUILDS, Tally.LEAPS)
    return found | {what.name.lower(): int(tallies[what]) for what in counted if tallies[what]}


def statistics_rows(plan: Plan, tallies: NDArray[np.float64]) -> list[tuple[str, str]]:
    """Return the counters as the rows of a table for the terminal."""
    model, found = plan.model, statistics(plan, tallies)
    names = [equation_text(reaction) for reaction in model.reactions]
    names += [each.title for each in (model.space.transports if model.space else ())]
    rows = [(name, f"{firings:,.0f}") for name, firings in zip(names, tallies[len(Tally) :], strict=True)]
    del found["reaction_firings"]
    figures = [(name.replace("_", " "), f"{v:,}" if isinstance(v, int) else f"{v:.4g}") for name, v in found.items()]
    return [("reaction", "firings"), *rows, *figures]
