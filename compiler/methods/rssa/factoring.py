"""Factors the total propensity: a sum over hubs of the hub's count times a sum over its partners.

Channels with the same two factors merge into one term. Each term goes into the row of one of its factors, the
hub, so a change to a hub is one update however many reactions it takes part in.
"""

import heapq
from collections.abc import Mapping
from typing import NamedTuple


class Term(NamedTuple):
    """The channels whose two factors are the row's hub and `partner`."""

    partner: int
    channels: list[int]


class Row(NamedTuple):
    """The terms that have the factor `hub` in common."""

    hub: int
    terms: list[Term]


def factor(pairs: Mapping[int, tuple[int, ...]], one: int) -> list[Row]:
    """Group channels into rows by their two factors. The hubs are a greedy vertex cover that starts with `one`."""
    partners: dict[int, dict[int, list[int]]] = {one: {}}
    for channel, (a, b) in pairs.items():
        merged = partners.setdefault(a, {}).setdefault(b, [])
        partners.setdefault(b, {})[a] = merged
        merged.append(channel)

    def take_row(hub: int) -> Row:
        others = partners.pop(hub)
        for other in others.keys() - {hub}:
            del partners[other][hub]
        return Row(hub, [Term(*item) for item in others.items()])

    rows = [take_row(one)]
    queue = [(-len(others), hub) for hub, others in partners.items()]
    heapq.heapify(queue)
    while queue:
        degree, hub = heapq.heappop(queue)
        others = partners[hub]
        if others and len(others) < -degree:
            heapq.heappush(queue, (-len(others), hub))
        elif others:
            rows.append(take_row(hub))
    return rows
