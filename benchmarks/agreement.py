"""Checks rxn's numbers against other tools': `ode` on .net files against bngsim, and exported SBML in libRoadRunner.

The exit status is 1 if any differ.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import MODELS, ask_peer, print_table
from networks import means_agree

import rxn
from rxn.dsl.sbml.writer import sbml_text

EXPORTED = {"autorepressor": 200, "michaelis_menten": 20, "repressilator": 50, "sir": 60, "toggle_switch": 5}
RUNS = 400
TOLERANCE = 1e-4
"""As a fraction of a group's largest value."""


def against_bngsim(paths: list[Path], until: float) -> Iterator[list[Any]]:
    for path in paths:
        ours = rxn.compile(path, "ode").run(until, points=11)
        theirs = ask_peer({"peer": "rate_equations", "path": str(path), "until": until, "points": 11}, 600) or {}
        gaps = [
            abs(ours[name].values[0] - values).max() / max(*map(abs, values), 1e-6) for name, values in theirs.items()
        ]
        yield [path.stem, len(gaps), f"{max(gaps, default=0):.0e}", "yes" if max(gaps, default=1) < TOLERANCE else "NO"]


def against_roadrunner() -> Iterator[list[Any]]:
    for name, until in EXPORTED.items():
        model = rxn.load(MODELS / f"{name}.rxn")
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.xml").write_text(sbml_text(model))
            job = {"peer": "sampled_means", "path": f"{folder}/model.xml", "until": until, "runs": RUNS}
            theirs = ask_peer(job, 600)
        assert theirs
        ours = rxn.compile(model).run(until, points=2, runs=10 * RUNS, seed=1, record=[s.name for s in model.species])
        finals = ours.isel(time=-1).to_array().values.T
        yield [name, len(theirs), "yes" if means_agree(finals, np.transpose(list(theirs.values())).tolist()) else "NO"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="*", help=".net files")
    parser.add_argument("--until", type=float, default=10)
    args = parser.parse_args()
    solved, sampled = list(against_bngsim(args.paths, args.until)), list(against_roadrunner())
    print_table(["Network", "Groups", "Largest relative gap", "Agrees with bngsim"], solved)
    print_table(["Exported model", "Species", "Means agree with libRoadRunner's"], sampled)
    return 0 if all(row[-1] == "yes" for row in solved + sampled) else 1


if __name__ == "__main__":
    sys.exit(main())
