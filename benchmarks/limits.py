"""Goes just past each stated limit, in a process capped at 2 GB, and prints what the refusal says and costs.

python benchmarks/limits.py [CASE ...]      # on Linux
"""

import os
import resource
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas

import rxn

CAP, MAX_SECONDS = 2**31, 30
GENE = "species X = 1; 0 -> X @ 1; X -> 0 @ 1\n"
DOUBLING = "".join(f"function f{n + 1}(a) = f{n}(a + 1) * f{n}(2 * a)\n" for n in range(19))


def run(text: str, method: str = "auto", **options: Any) -> Callable[[], object]:
    return lambda: rxn.compile(rxn.parse(text), method).run(1, threads=1, **options)


def table(header: str) -> Callable[[], object]:
    def read() -> object:
        with Path("long.csv").open("w", encoding="utf-8") as file:
            file.writelines([f"{header}\n", *["1000000.5,1.25\n" * 10_000] * 1000, "1000000.5,1.25\n"])
        return rxn.parse('input u from "long.csv"')

    return read


def states(**options: Any) -> Callable[[], object]:
    text = "species X[1..3]; for i in 1..3: 0 <-> X[i] @ 500, 1"
    return lambda: rxn.distribution(rxn.parse(text), **options)


CASES: dict[str, Callable[[], object]] = {
    "reactions": run("species X; for i in 1..5000000: 0 -> X @ i\nX -> 0 @ 1"),
    "members": run("variable u[1..5000001]"),
    "combinations": run("species X; for i in 1..14143, j in 1..14143 where i + j < 0: 0 -> X @ 1"),
    "voxels": run("species X; space lattice 10001 x 10000"),
    "sub-cells": run("species X; space lattice 100 x 100 x 100; region all = x > 0; refine all by 5"),
    "bodies": run("space lattice 3000 x 3000; body Rock radius 0.8, diffusion 1; place 1000001 Rock"),
    "rows": table("time,u"),
    "rows-utf8": table("time,u [µM]"),
    "count": run("species X = 2^52; 0 -> X @ 100"),
    "brackets": run(f"param k = {'(' * 201}1{')' * 201}"),
    "terms": run("species X; observe total = sum(X * i for i in 1..1000001)"),
    "calls": run(f"{GENE}function f0(a) = a + X\n{DOUBLING}0 -> X @ f19(X)"),
    "order": run("species X; 171 X -> 0 @ 1"),
    "events": run("species X; when X == 0: X = 1; when X == 1: X = 0"),
    "states": states(until=1),
    "stationary-states": states(stationary=True),
    "implicit-tau": run("species X[1..1001] = 1; for i in 1..1001: X[i] -> 0 @ 1", "implicit-tau"),
    "slow-scale": run("species X[1..2001] = 1; for i in 1..2001: X[i] -> 0 @ 1", "slow-scale"),
    "gmp": run("space lattice 2; species X[1..5001] = 1; for i in 1..5000: X[i] -> 0 @ 1", "gmp"),
    "huffman": run("species X; for i in 1..500001: 0 -> X @ i", "huffman"),
    # These are within the stated limits, but not within the cap.
    "memory-voxels": run("species X; space lattice 10000 x 10000"),
    "memory-runs": run(GENE, runs=10**7),
    "memory-delays": run("species X; 0 -> X @ 1e12 after 5"),
    "memory-particles": lambda: rxn.likelihood(
        rxn.parse(GENE), pandas.DataFrame({"time": [1], "X": [1]}), particles=10**8, threads=1
    ),
}


def attempt(case: Callable[[], object]) -> str:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (MAX_SECONDS, MAX_SECONDS))
    try:
        case()
    except rxn.Error as error:
        return str(error).splitlines()[0]
    except MemoryError:
        return "OUT OF MEMORY"
    return "ACCEPTED"


def main() -> None:
    warnings.simplefilter("ignore")
    rxn.parse(GENE)  # the grammar is loaded once, before the processes part
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or CASES:
            if not (child := os.fork()):
                print(f"{name}: {attempt(CASES[name])}", flush=True)
                os._exit(0)
            _, status, used = os.wait4(child, 0)
            seconds, ending = used.ru_utime + used.ru_stime, f"; {name} WAS KILLED" * bool(status)
            print(f"    {seconds:.1f} s of CPU, {used.ru_maxrss >> 10} MB{ending}", flush=True)


if __name__ == "__main__":
    main()
