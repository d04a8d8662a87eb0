"""Hands a model to a peer, and checks the peer's answer against rxn's."""

from typing import Any

import numpy as np

import rxn
from rxn.dsl.model.maths.expressions import Expr, fold
from rxn.runtime.simulator import compiled_model

WATCHED = 5
_MAX_SIGMAS = 5
_FORMULAS = {"+": "({} + {})", "*": "({} * {})", "repress": "(1 / (1 + ({} / {})^{}))"}


def describe(simulator: rxn.Simulator) -> dict[str, Any]:
    """Counts and reactions by index. A rate is a formula or a constant; that of A + A multiplies A (A - 1)."""
    plan, values = compiled_model(simulator).program.plan, compiled_model(simulator).inputs.start({}).values[0]

    def formula(node: Expr, args: list[str]) -> str:
        if args and node.op not in _FORMULAS:
            raise SystemExit(f"cannot hand a law with '{node.op}' to the peers")
        if args:
            return _FORMULAS[node.op].format(*args)
        return (
            f"s{node.value}" if node.op == "count" else str(values[node.value] if node.op == "constant" else node.value)
        )

    reactions = []
    for channel in plan.channels:
        made = list(channel.factors)
        for species, by in channel.change:
            made += [species] * by
            for _ in range(-by):
                made.remove(species)
        reactions.append((fold(channel.law, formula) if channel.law else values[channel.rate], channel.factors, made))
    return {"counts": values[: plan.counts].astype(int).tolist(), "reactions": reactions}


def reference(simulator: rxn.Simulator, until: float, runs: int) -> tuple[list[int], np.ndarray, float]:
    """The species that vary most, their final counts in each run, and the firings of a run."""
    data = simulator.run(until, points=2, runs=runs, seed=2, record=[s.name for s in simulator.model.species])
    finals = data.isel(time=-1).to_array().values.T
    watched = np.argsort(-finals.std(axis=0))[:WATCHED]
    return watched.tolist(), finals[:, watched], data.attrs["firings"] / runs


def means_agree(ours: np.ndarray, theirs: list[list[float]]) -> bool:
    error = ours.std(axis=0, ddof=1) * np.sqrt(1 / len(ours) + 1 / len(theirs))
    return bool(np.all(abs(ours.mean(axis=0) - np.mean(theirs, axis=0)) <= _MAX_SIGMAS * error))
