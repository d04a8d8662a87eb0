"""Compares each approximate method, at its defaults, with an exact one on random small models.

A method passes on a model if it warns, or if every mean is within 5% and every deviation within 15%, sampling error
aside. Compiling costs more than simulating, so the models share a few dozen random structures, and each has its own
rates and initial counts.
"""

import argparse
import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import rxn

MEAN_LIMIT, DEVIATION_LIMIT = 0.05, 0.15
SIGMAS = 4
RESOLUTION = 0.1
"""In molecules. A smaller difference is no error, even where the exact mean or deviation is 0."""
TIMES = (0.3, 1.0)
STRUCTURES = 32
MAX_FIRINGS = {False: 400_000, True: 60_000}
"""The limit for one exact run, without and with space. Values that need more are drawn again."""
SECOND_LOOK = 8
"""A case that may be outside the limits is run again, with this many times the runs."""
METHODS = {False: ("tau", "implicit-tau", "k-leap", "hybrid", "cle", "slow-scale"), True: ("spatial-tau", "gmp")}

# A motif acts on the species a, b and c. It has the rate k, and Ka and Kb are typical counts of a and b.
MOTIFS = {
    "source": "0 -> {a} @ {k} * K{a}; {a} -> 0 @ {k}",
    "conversion": "{a} -> {b} @ {k}",
    "binding": "{a} + {b} -> {c} @ {k} / max(K{a}, K{b}); {c} -> {a} + {b} @ {k} * {r}",
    "dimer": "2 {a} -> {b} @ {k} / K{a}",
    "catalysis": "{a} -> {a} + {b} @ {k} * K{b} / K{a}; {b} -> 0 @ {k}",
    "infection": "{a} + {b} -> 2 {b} @ 2 * {k} / max(K{a}, K{b}); {b} -> {c} @ {k} * {r} / 2",
    "burst": "0 -> 5 {a} @ {k} * K{a} / 5; {a} -> 0 @ {k}",
    "activation": "0 => {b} @ {k} * K{b} * hill({a}, {r} * K{a}, 2); {b} -> 0 @ {k}",
    "repression": "0 => {b} @ {k} * K{b} * repress({a}, {r} * K{a}, 4); {b} -> 0 @ {k}",
    "threshold": "0 => {b} @ if {a} > floor({r} * K{a}) then {k} * K{b} else 0",
    "stiff pair": "{a} <-> {b} @ 20 * {k}, 20 * {k} * {r}",
    "stiff chain": "{a} <-> {b} @ 20 * {k}, 20 * {k} * {r}; {b} <-> {c} @ 20 * {k}, 10 * {k}",
    "noisy threshold": "{a} <-> {b} @ 20 * {k}, 20 * {k}; "
    "0 => {c} @ if {a} - {b} > 2 * {r} * sqrt(K{a} + K{b}) then K{c} else 0",
}
SPECIES = "ABCD"


class Case(NamedTuple):
    """One model: the text of a structure, and the values that `set` gives it."""

    number: int
    text: str
    values: dict[str, float]
    firings: float

    @property
    def is_spatial(self) -> bool:
        return self.text.startswith("space")


class Outcome(NamedTuple):
    case: Case
    method: str
    error: float
    """The worst difference from the exact method, as a share of what is allowed."""
    warning: str


def structure(number: int) -> str:
    """Return a model of two or three motifs. Every fourth has a space, with its first species in one end."""
    random, is_spatial = np.random.default_rng([0, number]), number % 4 == 3
    names = [list(MOTIFS)[number % len(MOTIFS)], *random.choice(list(MOTIFS), random.integers(1, 3))]
    lines = []
    for n, name in enumerate(names):
        a, b, c = random.permutation(list(SPECIES))[:3]
        lines.append(f"param k{n} = 1, r{n} = 1; " + MOTIFS[name].format(a=a, b=b, c=c, k=f"k{n}", r=f"r{n}"))
    head = ["param " + ", ".join(f"K{name} = 1, N{name} = 0" for name in SPECIES)]
    if is_spatial:
        head = ["space lattice 4, spacing 1; region end = x < 1; param d = 1", *head]
        head += ["species A = NA in end", *(f"species {name} = N{name} per voxel" for name in SPECIES[1:])]
        lines += ["diffuse A @ d; diffuse B @ d / 2; diffuse C @ d"]
    else:
        head += ["species " + ", ".join(f"{name} = N{name}" for name in SPECIES)]
    return "\n".join(head + lines)


@cache
def simulator(text: str, method: str) -> rxn.Simulator:
    with warnings.catch_warnings(action="ignore"):  # a structure may leave a species unused
        return rxn.compile(rxn.parse(text), method)


def draw_case(number: int) -> Case:
    """Return the model with this number. A species is scarce one time in four, and starts empty one time in four."""
    text = structure(number % STRUCTURES)
    exact, limit = simulator(text, "auto"), MAX_FIRINGS[text.startswith("space")]
    for attempt in count():
        random, values = np.random.default_rng([1, number, attempt]), {}
        for name in SPECIES:
            typical = 10 ** (random.uniform(0, 1.5) if random.random() < 0.25 else random.uniform(2, 4.3))
            values[f"K{name}"] = typical
            values[f"N{name}"] = round(typical * random.uniform(0.5, 1.5)) * (random.random() > 0.25)
        ranges = {"k": (-0.5, 1), "r": (-0.3, 0.3), "d": (-0.3, 1.7)}
        values |= {
            p.name: 10 ** random.uniform(*ranges[p.name[0]]) for p in exact.model.parameters if p.name[0] in ranges
        }
        try:
            pilot = exact.run(times=TIMES, runs=4, seed=0, set=values, threads=1, max_firings=limit)
        except rxn.SimulationError:
            continue
        if pilot.attrs["firings"]:
            return Case(number, text, values, pilot.attrs["firings"] / 4)
    raise AssertionError


def moments(case: Case, method: str, runs: int, seed: int) -> NDArray[np.float64]:
    """Return the means, their errors, the deviations and their errors."""
    data = simulator(case.text, method).run(times=TIMES, runs=runs, seed=seed, set=case.values, threads=1)
    sample = np.concatenate([data[name].values.reshape(runs, -1) for name in SPECIES], axis=1).astype(float)
    deviation, squares = sample.std(axis=0, ddof=1), (sample - sample.mean(axis=0)) ** 2
    deviation_error = squares.std(axis=0) / np.maximum(2 * deviation, 1e-9)
    return np.array([sample.mean(axis=0), deviation / runs**0.5, deviation, deviation_error / runs**0.5])


def reference(case: Case, runs: int, folder: Path | None) -> NDArray[np.float64]:
    """Return the moments of an exact method, which are kept in `folder` if there is one."""
    path = folder and folder / f"{hashlib.sha256(repr((case, runs, TIMES)).encode()).hexdigest()[:16]}.npy"
    if path and path.exists():
        return np.asarray(np.load(path))
    with warnings.catch_warnings(action="ignore"):  # the notice that suggests slow-scale
        found = moments(case, "auto", 2 * runs, seed=1)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, found)
    return found


def relative_error(found: NDArray[np.float64], exact: NDArray[np.float64], sigmas: float = SIGMAS) -> float:
    """Return the worst difference in a mean or a deviation, as a share of its limit and the sampling error."""
    limits = np.maximum(np.array([[MEAN_LIMIT], [DEVIATION_LIMIT]]) * exact[::2], RESOLUTION)
    return float((abs(found[::2] - exact[::2]) / (limits + sigmas * np.hypot(found[1::2], exact[1::2]))).max())


def outcomes(
    numbers: Iterable[int], methods: Iterable[str] = (), effort: float = 4e6, folder: Path | None = None
) -> Iterator[Outcome]:
    """Yield how each method, or each of `methods`, fares on the numbered models, given `effort` firings for each."""
    for case in map(draw_case, numbers):
        for method in (method for method in METHODS[case.is_spatial] if not methods or method in methods):
            runs = int(np.clip(effort / case.firings / (1 + 2 * case.is_spatial), 100, 2000))
            for size in (runs, SECOND_LOOK * runs):
                exact = reference(case, size, folder)
                with warnings.catch_warnings(record=True, action="always") as caught:
                    found = moments(case, method, size, seed=2)
                told = [str(each.message) for each in caught if "may be inaccurate" in str(each.message)]
                if relative_error(found, exact, sigmas=0 if told else 1.5) <= 1:
                    break
            yield Outcome(case, method, relative_error(found, exact), "".join(told))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--methods", nargs="+", default=())
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the exact results")
    arguments = parser.parse_args()
    tally = Counter[tuple[str, bool, bool]]()
    numbers = range(arguments.first, arguments.first + arguments.models)
    for case, method, error, warning in outcomes(numbers, arguments.methods, folder=arguments.keep):
        tally.update((name, error > 1, bool(warning)) for name in (method, "all"))
        if error > 1 and not warning:
            print(f"{method} fails on model {case.number}, at {error:.2f} of the limit:\n{case.text}\n{case.values}\n")
    print(
        "| Method | Models | Within, quiet | Within, warned | Outside, warned | Outside, quiet |\n" + "|---" * 6 + "|"
    )
    for method in (*METHODS[False], *METHODS[True], "all"):
        row = [tally[method, *cell] for cell in ((False, False), (False, True), (True, True), (True, False))]
        print(f"| {method} | {sum(row)} | {' | '.join(map(str, row))} |")
    quiet, needless, needed = (tally["all", *cell] for cell in ((False, False), (False, True), (True, True)))
    print(f"\nWarned on {needless / max(quiet + needless, 1):.1%} of the cases within the limits.")
    print(f"Those are {needless / max(needless + needed, 1):.1%} of the warnings.")
    raise SystemExit(tally["all", True, False] > 0)


if __name__ == "__main__":
    main()
