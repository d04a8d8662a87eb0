"""Time for each firing, in an ensemble and in a single run: rxn beside its peers, on one thread with 101 sample points.

The example models need nothing else. For the large networks, give a folder that holds them; docs/performance.md says
where they are published. A figure marked ~ is from the first part of a run, where a whole one would take too long. The
exit status is 1 if a peer's means differ from rxn's.
"""

import argparse
import json
import math
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from chart import draw
from common import MODELS, ask_peer, figure, nanoseconds_a_firing, print_table, runs_for, side_by_side, timed
from networks import describe, means_agree, reference

import rxn

EXAMPLES = {"dimer_expression": 1, "gene_expression": 200, "repressilator": 1000, "vilar": 200, "fully_connected": 1}
PUBLISHED = {"multistate": 100, "multisite2": 10, "egfr_net": 10, "BCR": 10, "fceri_gamma2": 100}
HORIZONS = EXAMPLES | PUBLISHED | {"fully_connected_100": 1}
"""The end time of each."""
PEERS: dict[str, list[dict[str, Any]]] = {
    "rebop": [{}],
    "gillespy2": [{}],
    "bngsim": [{"codegen": False}, {"codegen": None, "environment": {"BNGSIM_SSA_RECOMPUTE_ALL": "1"}}],
}
"""Each peer's settings, of which the fastest counts."""
SMALL = 50
"""Reactions, up to which the unrolled yardsticks apply."""
MAX_RECOMPUTED = 1000
"""Reactions, up to which bngsim is also tried with compiled propensities, all recomputed at each firing."""
PEER_WORK = 1e9
"""Firings times reactions in one run of a peer, whose horizon is cut short to stay below this."""
YARDSTICK_PATIENCE = 15


@dataclass
class Case:
    """Times are nanoseconds a firing, and set-ups seconds."""

    path: Path
    until: float
    simulator: rxn.Simulator
    set_ups: dict[str, float]
    times: dict[str, float] = field(default_factory=dict)
    horizons: dict[str, float] = field(default_factory=dict)
    c_times: dict[str, float] = field(default_factory=dict)
    alone: float = math.nan
    """Of one call of `run` for a single run, with its Dataset."""
    agrees: bool = True

    @property
    def size(self) -> int:
        return len(self.simulator.model.reactions)


def prepare(path: Path, until: float, cpu: str | None) -> Case:
    def from_cold() -> rxn.Simulator:
        with tempfile.TemporaryDirectory() as os.environ["RXN_CACHE_DIR"]:
            if path.stem == "repressilator":
                return rxn.compile(rxn.parse(path.read_text().replace("n = 2", "n = 2.5")), cpu=cpu)
            return rxn.compile(path, cpu=cpu)

    set_up, simulator = timed(from_cold, 1)
    del os.environ["RXN_CACHE_DIR"]
    return Case(path, HORIZONS.get(path.stem, until), simulator, {"rxn": set_up})


def time_rxn(case: Case, script: Path | None, seconds: float) -> None:
    def yardstick(kind: str, runs: int) -> float | None:
        command = ["timeout", YARDSTICK_PATIENCE, sys.executable, script, kind, case.path, case.until, runs]
        done = subprocess.run(list(map(str, command)), capture_output=True)
        return None if done.returncode else float(json.loads(done.stdout)["ns_per_firing"])

    simulator, is_small = case.simulator, case.size <= SMALL
    options = {"until": case.until, "points": 101, "record": [f.name for f in simulator.model.formulas] or None}
    runs = runs_for(simulator, seconds, least=16 if is_small else 1, **options)
    kinds = ["lanes" if is_small else "factored", "alias"] if script and case.path.suffix == ".net" else []
    first = {kind: time for kind in kinds if (time := yardstick(kind, runs))}
    kinds = [kind for kind, time in first.items() if time < 2 * min(first.values())]
    ours = partial(nanoseconds_a_firing, simulator, runs, **options)
    case.times["rxn"], *theirs = side_by_side(ours, *(partial(yardstick, kind, runs) for kind in kinds), rounds=5)
    case.c_times = dict(zip(kinds, theirs, strict=True))

    def single(seed: int) -> float:
        seconds, data = timed(partial(simulator.run, runs=1, seed=seed, threads=1, **options), 3)
        return float(1e9 * seconds / data.attrs["firings"])

    case.alone = statistics.median(single(seed) for seed in range(min(runs, 9)))


def against_peers(case: Case, peers: list[str], seconds: float, patience: float) -> None:
    def firings_by(until: float) -> int:
        return int(case.simulator.summary(until, points=2, seed=1).attrs["firings"])

    def horizon(most_firings: float) -> float:
        until = case.until
        while firings_by(until) > most_firings:
            until /= 2
        return until

    short = horizon(PEER_WORK / case.size)
    time_peers(case, peers, short, seconds, patience)
    # A firing's cost changes as a run goes on, so the peer that counts gets as much of the run as it has time for.
    if fastest := min(PEERS.keys() & case.times, key=case.times.__getitem__, default=None):
        longer = horizon(1e9 * patience / 3 / case.times[fastest])
        if longer > short:
            time_peers(case, [fastest], longer, seconds, 3 * patience, repeats=0)


def time_peers(case: Case, peers: list[str], until: float, seconds: float, patience: float, repeats: int = 2) -> None:
    watched, finals, firings = reference(case.simulator, until, runs=200)
    job = describe(case.simulator) | {"path": str(case.path), "until": until, "watched": watched}
    for peer in peers:
        asked = [job | {"peer": peer, "seconds": seconds, "repeats": repeats} | each for each in PEERS[peer]]
        asked = [each for each in asked if "environment" not in each or case.size <= MAX_RECOMPUTED]
        if answers := [answer for each in asked if (answer := ask_peer(each, patience, each.get("environment")))]:
            best = min(answers, key=lambda answer: answer["seconds"])
            case.times[peer], case.horizons[peer] = 1e9 * best["seconds"] / firings, until
            case.set_ups[peer] = min(case.set_ups.get(peer, math.inf), *(answer["set_up"] for answer in answers))
            case.agrees &= means_agree(finals, best["finals"])


def speed_row(case: Case) -> list[Any]:
    ours, peers = case.times["rxn"], {peer: case.times.get(peer) for peer in PEERS}
    fastest = min(filter(None, peers.values()), default=None)
    leads = [fastest and fastest / time for time in (ours, case.alone)]
    cells = ["~" * (case.horizons.get(peer, case.until) < case.until) + figure(time) for peer, time in peers.items()]
    return [case.path.stem, f"{case.size:,}", f"`{case.simulator.method}`", ours, case.alone, *cells, *leads]


def yardstick_row(case: Case) -> list[Any]:
    kind = min(case.c_times, key=case.c_times.__getitem__)
    return [case.path.stem, f"{figure(case.c_times[kind])} ({kind})", case.times["rxn"] / case.c_times[kind]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="*", help="a folder with the published networks; further .net files")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the networks to time")
    parser.add_argument("--cpu", default="x86-64-v3" if platform.machine() == "x86_64" else None, help="or native")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--until", type=float, default=10, help="the horizon of a network that is not a known one")
    parser.add_argument(
        "--yardstick", type=Path, help="optional; a script that times C: KIND NET UNTIL RUNS gives JSON"
    )
    parser.add_argument("--seconds", type=float, default=0.5, help="for each timing")
    parser.add_argument("--patience", type=float, default=45, help="seconds to wait for a peer")
    parser.add_argument("--chart", type=Path, help="a picture to write")
    args = parser.parse_args()
    paths = {name: MODELS / f"{name}.rxn" for name in EXAMPLES}
    for given in args.paths:
        found = (each for name in PUBLISHED for each in given.rglob(f"{name}.net")) if given.is_dir() else [given]
        paths |= {path.stem: path for path in found}
    cases = []
    for path in (path for name, path in paths.items() if name in (args.only or paths)):
        print(f"timing {path.stem}", file=sys.stderr)
        cases.append(case := prepare(path, args.until, args.cpu))
        time_rxn(case, args.yardstick, args.seconds)
        if args.peers:
            against_peers(case, args.peers, args.seconds, args.patience)
    cases.sort(key=lambda case: case.size)
    header = ["Network", "Reactions", "Method", "rxn", "rxn, one run", *PEERS, "Times the fastest peer", "One run"]
    print_table(header, map(speed_row, cases))
    if args.yardstick:
        print_table(["Network", "Best C", "rxn / C"], (yardstick_row(case) for case in cases if case.c_times))
    names = ["rxn", *PEERS]
    print_table(["Set-up, s", *names], ([case.path.stem, *map(case.set_ups.get, names)] for case in cases))
    if args.chart:
        draw({case.path.stem: case.times | {"rxn, one run": case.alone} for case in cases}, args.chart)
    if differing := [case.path.stem for case in cases if not case.agrees]:
        print(f"A peer's means differ from rxn's on {', '.join(differing)}")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
