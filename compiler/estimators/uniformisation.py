"""A kernel that advances the master equation by uniformisation, for likelihoods that solve it thousands of times.

It knows nothing of the model: the job holds a discrete-time chain in which each state has one source for each move.
"""

import numpy as np

from rxn.compiler.abi import ENTRY
from rxn.compiler.ir import INT, Builder
from rxn.compiler.pipeline import Kernel

FIELDS = (
    "states",
    "steps",
    "sources",  # as [state][move], 32 bits each: the state from which that move leads here
    "chances",  # likewise, the probability of that move in one step
    "weights",  # for each number of steps, its probability
    "present",  # the probabilities at the start, which are overwritten
    "spare",  # as much room again
    "result",  # zeros, to which the weighted probabilities are added
)
"""The job, which is the whole workspace: two numbers and six addresses."""


def uniformisation_kernel(moves: int) -> Kernel:
    """Return the kernel for chains with this many moves, of which staying put is one."""
    k = Builder(1)
    fields = k.records("job", 1, [(name, np.int64) for name in FIELDS])
    job = {name: field.at(0) for name, field in zip(FIELDS, fields, strict=True)}
    with k.function(ENTRY, INT):
        sources, chances = k.outside("sources", job["sources"], np.int32), k.outside("chances", job["chances"])
        weights, result = k.outside("weights", job["weights"]), k.outside("result", job["result"])
        now, then = k.variable(job["present"]), k.variable(job["spare"])
        with k.range(0, job["steps"]) as step:
            addresses, weight = (now.get(), then.get()), weights[step]
            present, following = (k.outside("probabilities", address) for address in addresses)
            with k.range(0, job["states"]) as state:
                result[state] += weight * present[state]
                inflow = k.variable(0.0)
                for move in k.each(moves, unrolled=moves <= 16):
                    inflow += chances[state * moves + move] * present[sources[state * moves + move]]
                following[state] = (inflow > 1e-280).select(inflow, 0.0)  # subnormal numbers are slow
            then.set(addresses[0])
            now.set(addresses[1])
        k.leave(0)
    return Kernel(str(k.module), 1, k.workspace, k.tables, shares_runs=False, is_straight_line=False)
