"""Hands a mass-action model to a peer, and checks the peer's answer against rxn's."""

from typing import Any

import numpy as np

import rxn

WATCHED = 5
_MOST_SIGMAS = 5


def describe(simulator: rxn.Simulator) -> dict[str, Any]:
    """Counts and reactions by index. As the peers want it, the constant of A + A multiplies A (A - 1)."""
    plan, values = simulator._program.plan, simulator._inputs.start({}).values[0]
    reactions = []
    for channel in plan.channels:
        if channel.law:
            raise SystemExit(f"{plan.model.name} is not mass action of order 2 at most, which every peer takes")
        made = list(channel.factors)
        for species, by in channel.change:
            made += [species] * by
            for _ in range(-by):
                made.remove(species)
        reactions.append((values[channel.rate], channel.factors, made))
    return {"counts": values[: plan.counts].astype(int).tolist(), "reactions": reactions}


def reference(simulator: rxn.Simulator, until: float, runs: int) -> tuple[list[int], np.ndarray, float]:
    """The species that vary most, their final counts in each run, and the firings of a run."""
    data = simulator.run(until, points=2, runs=runs, seed=2, record=[s.name for s in simulator.model.species])
    finals = data.isel(time=-1).to_array().values.T
    watched = np.argsort(-finals.std(axis=0))[:WATCHED]
    return watched.tolist(), finals[:, watched], data.attrs["firings"] / runs


def means_agree(ours: np.ndarray, theirs: list[list[float]]) -> bool:
    error = ours.std(axis=0, ddof=1) * np.sqrt(1 / len(ours) + 1 / len(theirs))
    return bool(np.all(abs(ours.mean(axis=0) - np.mean(theirs, axis=0)) <= _MOST_SIGMAS * error))
