"""Finds where a wall passes between the centres of two voxels, so that molecules jump through it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.voxels import Voxels
from rxn.dsl.model.maths.expressions import Expr, apply, fold, rebuild

Reals = NDArray[np.float64]

_DEEP = 1e100
"""The depth inside a condition that compares nothing, and so gives no hint of how near its boundary is."""
_HALVINGS = 30
_BATCH = 2**16
_DETOUR = (3, 2)
"""Two voxels that are this many jumps from a common one, around the wall, lie at its tip or on one side of it."""


def depths(condition: Expr, definitions: Callable[[Expr], tuple[Expr, ...]]) -> list[Expr]:
    """Return an expression for each alternative of `condition` that is positive where it holds, and rises towards it.

    `definitions` gives the operands of a node, or the one expression that a name stands for.
    """

    def inline(node: Expr, args: list[Expr]) -> Expr:
        return args[0] if args and not node.args else rebuild(node, args)

    def depth(node: Expr, args: list[Expr]) -> Expr:
        match node.op:
            case "and" | "or":
                return apply("min" if node.op == "and" else "max", *args)
            case "not":
                return -args[0]
            case "<" | "<=":
                return node.args[1] - node.args[0]
            case ">" | ">=":
                return node.args[0] - node.args[1]
        return apply("if", node, _DEEP, -_DEEP)

    def alternatives(node: Expr, found: list[list[Expr]]) -> list[Expr]:
        return list(dict.fromkeys(found[0] + found[1])) if node.op == "or" else [fold(node, depth)]

    inlined = fold(condition, inline, operands=definitions)
    return fold(inlined, alternatives, operands=lambda node: node.args if node.op == "or" else ())


def find_leak(voxels: Voxels, periods: Reals, depth: Callable[[Reals, NDArray[np.int64]], Any]) -> Reals | None:
    """Return a point at which molecules jump through a wall and have no short way around it, or None.

    `periods` is the length of each periodic axis, and 0 for the others. `depth` takes points, as [axis][...], with a
    cell near each, and is positive in the wall.
    """
    sources = voxels.sources
    jumps = np.flatnonzero((sources < voxels.targets) & (voxels.targets < len(voxels)))
    crossing, points, periods = [jumps[:0]], [voxels.centres[:, :0]], periods[:, None, None]
    for batch in np.array_split(jumps, 1 + len(jumps) // _BATCH):
        shares = np.linspace(0, 1, 5) + np.zeros((len(batch), 1))
        for _ in range(_HALVINGS):  # narrow each jump down to the half in which it comes nearest to the wall
            ends = sources[batch, None], voxels.targets[batch, None]
            start, gap = voxels.centres[:, ends[0]], voxels.centres[:, ends[1]] - voxels.centres[:, ends[0]]
            at = start + shares * (gap - periods * (gap > 0.51 * periods))
            at += periods * (at < 0)
            found = np.broadcast_to(depth(at, voxels.cells[np.where(shares < 0.5, *ends)]), shares.shape)
            best, highest = found.argmax(axis=1), found.max(axis=1)
            hits = np.flatnonzero(highest > 0)
            crossing.append(batch[hits])
            points.append(at[:, hits, best[hits]])
            # Between the samples, a concave function rises above them by no more than they differ.
            if not len(near := np.flatnonzero((highest <= 0) & (2 * highest > found.min(axis=1)))):
                break
            low, high = (shares[near, best[near].clip(1, 3) + side] for side in (-1, 1))
            batch, shares = batch[near], np.linspace(low, high, 5, axis=1)
    blocked = np.concatenate(crossing)
    if not len(blocked) or (has_detour := _have_detours(voxels, np.setdiff1d(jumps, blocked), blocked)).all():
        return None
    return np.asarray(np.concatenate(points, axis=1)[:, has_detour.argmin()])


def _have_detours(voxels: Voxels, clear: NDArray[np.int64], blocked: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Return whether a few `clear` jumps join the ends of each `blocked` one, as where it grazes a thick wall."""
    from scipy import sparse  # slow to import

    sources, count = voxels.sources, len(voxels)
    steps = sparse.csr_array((np.ones(len(clear)), (sources[clear], voxels.targets[clear])), (count, count))
    stays = sparse.eye_array(count, format="csr")
    steps, reached = steps + steps.T + stays, [stays[sources[blocked]], stays[voxels.targets[blocked]]]
    for end, jumps in enumerate(_DETOUR):
        for _ in range(jumps):
            reached[end] = reached[end] @ steps
    return np.asarray(reached[0].multiply(reached[1]).sum(axis=1) > 0)
