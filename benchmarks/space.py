"""The spatial methods beside their peers and one another, on one thread."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import MODELS, ask_peer, figure, print_table, side_by_side, timed

import rxn

LATTICE = """const L = 16; space lattice L x L x L, spacing 1, boundary periodic
species A = 20 per voxel, B = 20 per voxel, C; diffuse A, B, C @ 1
A + B <-> C @ 0.01, 0.1; observe bound = C"""
PEAK_MEMORY = f"""import resource, rxn
rxn.compile(rxn.parse({LATTICE!r}, define={{"L": 100}})).run(0.02, points=2)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)"""


def one_run(simulator: rxn.Simulator, until: float, **options: Any) -> tuple[float, Any]:
    return timed(lambda: simulator.run(until, **{"points": 2, "runs": 1, "seed": 1, "threads": 1, **options}))


def marginal_cost(simulator: rxn.Simulator, until: float) -> float:
    """Nanoseconds a firing, without the work of starting."""
    (start, _), (seconds, data) = (one_run(simulator, end, record=[]) for end in (0, until))
    return float(1e9 * (seconds - start) / data.attrs["firings"])


def against_peers() -> Iterator[list[Any]]:
    model = rxn.parse(LATTICE)
    for method, options, peer in (("auto", {}, "ecell4_base"), ("spatial-tau", {"tau": 0.01}, "strengths")):
        seconds, data = one_run(rxn.compile(model, method, **options), 2)
        answer = ask_peer({"peer": peer, "side": 16, "until": 2, "seconds": 3, **options}, 120)
        assert answer
        totals = f"{int(data['bound'][0, -1]):,} and {np.mean(answer['finals']):,.0f}"
        yield [f"`{method}`", peer, seconds, answer["seconds"], answer["seconds"] / seconds, totals]


def among_ourselves() -> Iterator[tuple[str, str]]:
    lattice = {m.name: marginal_cost(rxn.compile(rxn.parse(LATTICE), m.name), 2) for m in rxn.methods() if m.spatial}
    yield "ns a firing on that lattice", ", ".join(f"`{name}` {figure(cost)}" for name, cost in lattice.items())
    sizes = [(rxn.compile(rxn.parse(LATTICE, define={"L": side})), until) for side, until in ((16, 2), (100, 0.05))]
    small, large = side_by_side(*(partial(marginal_cost, *size) for size in sizes), rounds=2)
    yield "a firing at 100 x 100 x 100 against 16 x 16 x 16", f"{large / small:.2f} times the time"
    yield "memory at 100 x 100 x 100", f"{float(subprocess.check_output([sys.executable, '-c', PEAK_MEMORY])):.0f} MB"
    exact, leaping = (rxn.compile(MODELS / "radial.rxn", method) for method in ("auto", "spatial-tau"))
    slow, fast = (one_run(simulator, 5, points=21, set={"A": 10**6})[0] for simulator in (exact, leaping))
    yield "`spatial-tau` against `auto`, on radial with a million molecules", f"{slow / fast:.1f} times as fast"
    shared = rxn.compile(rxn.parse(LATTICE, define={"L": 32}), "spatial-tau", tau=0.01)
    one, two = (one_run(shared, 1, threads=threads)[0] for threads in (1, 2))
    yield "one run of `spatial-tau` at 32 x 32 x 32, two threads against one", f"{one / two:.2f} times as fast"
    model = rxn.load(MODELS / "multiscaled_space.rxn", define={"M": 500, "width": 20, "depth": 10})
    ends = {"nsm": 0.001, "rrd": 0.02, "auto": 0.02}
    costs = (partial(marginal_cost, rxn.compile(model, method), until) for method, until in ends.items())
    nsm, rrd, auto = side_by_side(*costs, rounds=2)
    what = "against `nsm`, on multiscaled_space with 500 slow species and 4,000 voxels"
    yield f"`rrd` and `auto` {what}", f"{nsm / rrd:.1f} and {nsm / auto:.1f} times as fast"


if __name__ == "__main__":
    print_table(["Method", "Peer", "rxn, s", "Peer, s", "Peer / rxn", "Total C at the end"], against_peers())
    print_table(["What", "Measured"], among_ourselves())
