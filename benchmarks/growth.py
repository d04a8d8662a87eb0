"""How the time to load and compile grows with the model: whole `rxn run` processes, each with an empty cache.

Each kind of model is run at a quarter of its size and at its full size. Beyond the time of starting, growth in
proportion gives a ratio of 4 or less. Any network files on the command line are run once, until time 0.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from common import print_table


class Kind(NamedTuple):
    """A model's text for any size, the full size, and further arguments of `rxn run`."""

    text: Callable[[int], str]
    size: int
    arguments: tuple[str, ...] = ()


def chain_of_ifs(n: int) -> str:
    law = "".join(f"if A < {i + 1} then {1 + i % 7} else " for i in range(n))
    return f"species A = 5; 0 => A @ {law} 1; A -> 0 @ 0.1; simulate until 10"


def timed_whens(n: int) -> str:
    events = "".join(f"when time > {(i + 1) / n}: A = A + 1\n" for i in range(n))
    return f"species A; A -> 0 @ 0.1; simulate until 2\n{events}"


def hill_reactions(n: int) -> str:
    return f"""const N = {n}; species P[0..N] = 5; simulate until 0
    for i in 1..N: 0 => P[i] @ (1 + i / N) * hill(P[i - 1], 10 + mod(i, 7), 2.5)"""


def family(n: int) -> str:
    return f"""species S[0..999] = 10; param k = 0.01; simulate until 0
    for i in 1..{n}: S[mod(i, 1000)] + S[mod(7 * i, 997)] -> S[mod(13 * i + 1, 991)] @ k"""


def many_species(n: int) -> str:
    return f"species S[1..{n}] = 10; for i in 1..{n}: S[i] -> 0 @ 1; simulate until 1, points 2"


def nested_functions(n: int) -> str:
    """Return a law of n terms, made by functions that each call the one before twice."""
    depth = n.bit_length() - 1
    functions = "".join(f"function f{i + 1}(x) = f{i}(f{i}(x))\n" for i in range(depth))
    return f"species A; function f0(x) = x + 1\n{functions}0 => A @ 1 / f{depth}(A); simulate until 1"


KINDS = {
    "`if`s in one law": Kind(chain_of_ifs, 1000),
    "timed `when`s": Kind(timed_whens, 3000),
    "Hill reactions": Kind(hill_reactions, 25_000),
    "reactions of one `for`": Kind(family, 100_000),
    "species, to netCDF": Kind(many_species, 10_000, ("-o", "out.nc")),
    "species, to Parquet": Kind(many_species, 10_000, ("-o", "out.parquet")),
    "calls of nested functions": Kind(nested_functions, 16_384),
}


def cold(model: str | Path, *arguments: str) -> tuple[float, float]:
    """Return the processor seconds and the megabytes of `rxn run` on a file or a text, with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(model, str):
            Path(folder, "model.rxn").write_text(model)
        path = "model.rxn" if isinstance(model, str) else model.resolve()
        command = [Path(sys.executable).with_name("rxn"), "run", path, "--seed", "1", *arguments]
        environment = os.environ | {"RXN_CACHE_DIR": str(Path(folder, "cache"))}
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment, cwd=folder)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"rxn failed on {str(model)[:60]}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000


def rows(networks: list[Path]) -> Iterator[tuple[object, ...]]:
    start, megabytes = cold(many_species(1))
    yield "one reaction", start, megabytes, None
    for name, kind in KINDS.items():
        (quarter, _), (full, megabytes) = (cold(kind.text(n), *kind.arguments) for n in (kind.size // 4, kind.size))
        yield f"{kind.size:,} {name}", full, megabytes, (full - start) / (quarter - start) if quarter > start else None
    for path in networks:
        yield path.stem, *cold(path, "--until", "0"), None


if __name__ == "__main__":
    print_table(["Model", "Seconds", "MB", "Against a quarter of the size"], rows([*map(Path, sys.argv[1:])]))
