"""Factors the total propensity: a sum over hubs of the hub's count times a sum over its partners.

Channels with the same two factors merge into one term. Each term goes into the row of one of its factors, the
hub, so a change to a hub is one update however many reactions it takes part in.
"""

import heapq
from collections.abc import Mapping
from typing import NamedTuple


class Term(NamedTuple):
    partner: int
    channels: list[int]


class Row(NamedTuple):
    hub: int
    terms: list[Term]


def factor(pairs: Mapping[int, tuple[int, ...]]) -> list[Row]:
    """Rows for channels with the given factors. The hubs are a greedy vertex cover."""
    partners: dict[int, dict[int, list[int]]] = {}
    for channel, (a, b) in pairs.items():
        merged = partners.setdefault(a, {}).setdefault(b, [])
        partners.setdefault(b, {})[a] = merged
        merged.append(channel)
    queue = [(-len(others), hub) for hub, others in partners.items()]
    heapq.heapify(queue)
    rows = []
    while queue:
        degree, hub = heapq.heappop(queue)
        others = partners[hub]
        if others and len(others) < -degree:
            heapq.heappush(queue, (-len(others), hub))
        elif others:
            rows.append(Row(hub, [Term(*item) for item in others.items()]))
            for other in others.keys() - {hub}:
                del partners[other][hub]
    return rows
