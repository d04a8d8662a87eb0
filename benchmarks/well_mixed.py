"""Time for each firing on a folder of .net files: rxn beside its peers, and beside hand-tuned C if that is given.

One thread and 101 sample points. The exit status is 1 if a peer's means differ from rxn's.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from common import ask_peer, figure, nanoseconds_a_firing, print_table, runs_for, timed
from networks import describe, means_agree, reference

import rxn

HORIZONS = {"gene_expression": 200, "vilar": 200, "multistate": 100, "fully_connected_100": 1, "fceri_gamma2": 100}
HORIZONS |= {"dimer_expression": 1}
PEERS = {
    "rebop": [{}],
    "gillespy2": [{}],
    "bngsim": [{"codegen": False}, {"codegen": False, "environment": {"BNGSIM_SSA_RECOMPUTE_ALL": "1"}}],
}
"""Each peer's settings, of which the fastest counts."""
SMALL = 50
"""Reactions, up to which the unrolled yardsticks apply."""
PEER_WORK = 2e9
"""Firings times reactions in one run of a peer, whose horizon is cut short to stay below this."""


def against_c(path: Path, simulator: rxn.Simulator, until: float, script: Path | None, seconds: float) -> list[Any]:
    def yardstick(kind: str, runs: int) -> float | None:
        try:
            command = [sys.executable, str(script), kind, str(path), str(until), str(runs)]
            output = subprocess.run(["timeout", "60", *command], capture_output=True, check=True).stdout
        except subprocess.CalledProcessError:
            return None
        return float(json.loads(output)["ns_per_firing"])

    is_small = len(simulator.model.reactions) <= SMALL
    options = {"until": until, "record": [formula.name for formula in simulator.model.formulas] or None}
    runs = runs_for(simulator, seconds, least=16 if is_small else 1, **options)
    ours = nanoseconds_a_firing(simulator, runs, **options)
    kinds = (["lanes", "alias"] if is_small else ["alias", "factored"]) if script else []
    theirs = {kind: time for kind in kinds if (time := yardstick(kind, runs))}
    best = min(theirs, key=theirs.__getitem__, default=None)
    row: list[Any] = [ours, f"{figure(theirs[best])} `{best}`" if best else None, ours / theirs[best] if best else None]
    if not is_small:
        return [*row, None, None]
    direct, few = rxn.compile(simulator.model, "direct"), max(runs // 4, 1)
    taken, results = timed(lambda: [direct.summary(runs=1, seed=seed, **options) for seed in range(min(few, 20))])
    single = 1e9 * taken / sum(result.attrs["firings"] for result in results)
    scalar = yardstick("scalar", few) if script else None
    return [*row, single, single / scalar if scalar else None]


def against_peers(
    path: Path, simulator: rxn.Simulator, until: float, seconds: float, patience: float
) -> dict[str, Any]:
    """For each peer that answers in time: nanoseconds a firing, seconds of set-up, and whether the means agree."""
    while simulator.summary(until, points=2, seed=1).attrs["firings"] * len(simulator.model.reactions) > PEER_WORK:
        until /= 2
    watched, finals, firings = reference(simulator, until, runs=200)
    job = describe(simulator) | {"path": str(path), "until": until, "watched": watched, "seconds": seconds}
    found = {}
    for peer, settings in PEERS.items():
        answers = [ask_peer(job | {"peer": peer} | each, patience, each.get("environment")) for each in settings]
        if best := min(filter(None, answers), key=lambda answer: answer["seconds"], default=None):
            found[peer] = 1e9 * best["seconds"] / firings, best["set_up"], means_agree(finals, best["finals"])
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="+", help=".net files, or folders of them")
    parser.add_argument("--until", type=float, default=10, help="the horizon of a network that is not a known one")
    parser.add_argument("--yardstick", type=Path, help="a script that times C: KIND NET UNTIL RUNS gives JSON")
    parser.add_argument("--seconds", type=float, default=2, help="for each timing")
    parser.add_argument("--patience", type=float, default=60, help="seconds to wait for a peer; 0 skips the peers")
    args = parser.parse_args()
    paths = [found for path in args.paths for found in (path.glob("*.net") if path.is_dir() else [path])]
    speeds, set_ups, all_agree = [], [], True
    for path in sorted(paths, key=os.path.getsize):
        print(f"timing {path.stem}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as os.environ["RXN_CACHE_DIR"]:
            set_up, simulator = timed(lambda path=path: rxn.compile(path), 1)
            until = HORIZONS.get(path.stem, args.until)
            ours, *with_c = against_c(path, simulator, until, args.yardstick, args.seconds)
        found = against_peers(path, simulator, until, args.seconds, args.patience) if args.patience else {}
        times, waits, agreements = zip(*(found.get(peer, (None, None, True)) for peer in PEERS), strict=True)
        lead = min(filter(None, times)) / ours if found else None
        speeds.append([path.stem, f"{len(simulator.model.reactions):,}", simulator.method, ours, *times, lead])
        speeds[-1] += [("yes" if all(agreements) else "NO") if found else None]
        set_ups.append([path.stem, *with_c, set_up, *waits])
        all_agree &= all(agreements)
    print_table(["Network", "Reactions", "Method", "rxn", *PEERS, "Fastest peer / rxn", "Means agree"], speeds)
    header = ["Network", "Best C", "rxn / C", "One run", "One run / scalar C"]
    print_table([*header, *(f"Set-up: {name}" for name in ("rxn", *PEERS))], set_ups)
    return 0 if all_agree else 1


if __name__ == "__main__":
    sys.exit(main())
