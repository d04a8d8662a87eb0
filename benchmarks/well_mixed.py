"""Time for each firing on .net files and on a Hill repressilator: rxn beside its peers, and beside hand-tuned C.

One thread and 101 sample points. A figure marked ~ is from the first part of a run, where a whole one would take
too long. The exit status is 1 if a peer's means differ from rxn's.
"""

import argparse
import json
import math
import os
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

HORIZONS = {"gene_expression": 200, "vilar": 200, "multistate": 100, "fully_connected_100": 1, "fceri_gamma2": 100}
HORIZONS |= {"dimer_expression": 1, "repressilator": 1000}
PEERS: dict[str, list[dict[str, Any]]] = {
    "rebop": [{}],
    "gillespy2": [{}],
    "bngsim": [{"codegen": False}, {"codegen": False, "environment": {"BNGSIM_SSA_RECOMPUTE_ALL": "1"}}],
}
"""Each peer's settings, of which the fastest counts."""
SMALL = 50
"""Reactions, up to which the unrolled yardsticks apply."""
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
    alone: list[float] = field(default_factory=list)
    """A single run of `direct`, and the scalar yardstick."""
    agrees: bool = True

    @property
    def size(self) -> int:
        return len(self.simulator.model.reactions)


def prepare(path: Path, until: float) -> Case:
    def from_cold() -> rxn.Simulator:
        with tempfile.TemporaryDirectory() as os.environ["RXN_CACHE_DIR"]:
            if path.stem == "repressilator":
                return rxn.compile(rxn.parse(path.read_text().replace("n = 2", "n = 2.5")))
            return rxn.compile(path)

    set_up, simulator = timed(from_cold, 2)
    del os.environ["RXN_CACHE_DIR"]
    return Case(path, HORIZONS.get(path.stem, until), simulator, {"rxn": set_up})


def against_c(case: Case, script: Path | None, seconds: float) -> None:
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
    case.times["rxn"], *theirs = side_by_side(ours, *(partial(yardstick, kind, runs) for kind in kinds), rounds=10)
    case.c_times = dict(zip(kinds, theirs, strict=True))
    if is_small and kinds:
        single = partial(nanoseconds_a_firing, rxn.compile(simulator.model, "direct"), 1, **options)
        case.alone = side_by_side(single, partial(yardstick, "scalar", 1))


def against_peers(case: Case, seconds: float, patience: float) -> None:
    def firings_by(until: float) -> int:
        return int(case.simulator.summary(until, points=2, seed=1).attrs["firings"])

    def horizon(most_firings: float) -> float:
        until = case.until
        while firings_by(until) > most_firings:
            until /= 2
        return until

    short = horizon(PEER_WORK / case.size)
    time_peers(case, list(PEERS), short, seconds, patience)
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
        if answers := [answer for each in asked if (answer := ask_peer(each, patience, each.get("environment")))]:
            best = min(answers, key=lambda answer: answer["seconds"])
            case.times[peer], case.horizons[peer] = 1e9 * best["seconds"] / firings, until
            case.set_ups[peer] = min(case.set_ups.get(peer, math.inf), *(answer["set_up"] for answer in answers))
            case.agrees &= means_agree(finals, best["finals"])


def speed_row(case: Case) -> list[Any]:
    ours, peers = case.times["rxn"], {peer: case.times.get(peer) for peer in PEERS}
    lead = min(filter(None, peers.values())) / ours if any(peers.values()) else None
    cells = ["~" * (case.horizons.get(peer, case.until) < case.until) + figure(time) for peer, time in peers.items()]
    return [case.path.stem, f"{case.size:,}", f"`{case.simulator.method}`", ours, *cells, lead]


def yardstick_row(case: Case) -> list[Any]:
    kind = min(case.c_times, key=case.c_times.__getitem__)
    alone = [case.alone[0], case.alone[0] / case.alone[1]] if case.alone else [None, None]
    return [case.path.stem, f"{figure(case.c_times[kind])} ({kind})", case.times["rxn"] / case.c_times[kind], *alone]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="*", help=".net files, or folders of them")
    parser.add_argument("--until", type=float, default=10, help="the horizon of a network that is not a known one")
    parser.add_argument("--yardstick", type=Path, help="a script that times C: KIND NET UNTIL RUNS gives JSON")
    parser.add_argument("--seconds", type=float, default=0.5, help="for each timing")
    parser.add_argument("--patience", type=float, default=45, help="seconds to wait for a peer; 0 skips the peers")
    parser.add_argument("--chart", type=Path, help="a picture to write")
    args = parser.parse_args()
    paths = [found for path in args.paths for found in (path.glob("*.net") if path.is_dir() else [path])]
    cases = []
    for path in (MODELS / "repressilator.rxn", *paths):
        print(f"timing {path.stem}", file=sys.stderr)
        cases.append(case := prepare(path, args.until))
        against_c(case, args.yardstick, args.seconds)
        if args.patience:
            against_peers(case, args.seconds, args.patience)
    cases.sort(key=lambda case: case.size)
    print_table(["Network", "Reactions", "Method", "rxn", *PEERS, "Fastest peer / rxn"], map(speed_row, cases))
    header = ["Network", "Best C", "rxn / C", "One run alone", "One run / scalar C"]
    print_table(header, (yardstick_row(case) for case in cases if case.c_times))
    names = ["rxn", *PEERS]
    print_table(["Set-up, s", *names], ([case.path.stem, *map(case.set_ups.get, names)] for case in cases))
    if args.chart:
        best_c = {case.path.stem: {"hand-tuned C": min(case.c_times.values())} for case in cases if case.c_times}
        draw({case.path.stem: case.times | best_c.get(case.path.stem, {}) for case in cases}, args.chart)
    if differing := [case.path.stem for case in cases if not case.agrees]:
        print(f"A peer's means differ from rxn's on {', '.join(differing)}")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
