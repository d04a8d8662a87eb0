"""What rxn costs apart from firing: starting, compiling, calling, threads and events."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from common import MODELS, ask_peer, figure, nanoseconds_a_firing, print_table, runs_for, side_by_side, timed
from networks import describe

import rxn


def cold(*arguments: object, repeats: int = 3) -> tuple[float, float]:
    """The seconds and megabytes of a whole process, with an empty cache."""

    def once() -> float:
        with tempfile.TemporaryDirectory() as cache:
            command = [str(Path(sys.executable).with_name("rxn")), "run", "--seed", "1", *map(str, arguments)]
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(command, stdout=quiet, stderr=quiet, env=os.environ | {"RXN_CACHE_DIR": cache})
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            return usage.ru_maxrss / 1000

    return timed(once, repeats)


def rows(networks: list[str]) -> Iterator[tuple[str, str]]:
    vilar = rxn.compile(MODELS / "vilar.rxn")
    ours, _ = cold(MODELS / "vilar.rxn")
    peer = ask_peer(describe(vilar) | {"peer": "gillespy2", "until": 1, "watched": [0], "seconds": 0, "flags": []}, 120)
    assert peer
    yield (
        "`rxn run` on vilar, whole process, cold cache",
        f"{ours:.2f} s, {ours / peer['set_up']:.2f} of GillesPy2's set-up",
    )
    for path in networks:
        seconds, megabytes = cold(path, "--until", 0)
        yield f"the same on {Path(path).stem}, until 0", f"{seconds:.2f} s, {megabytes:.0f} MB"
    trivial = rxn.compile(rxn.parse("param k = 1; species X = 5; X -> 0 @ k"))
    seconds, _ = timed(lambda: [trivial.run(until=1, seed=seed, set={"k": 2}) for seed in range(1000)])
    yield "one call of `run` on a trivial model", f"{seconds:.2f} ms"
    telegraph = rxn.parse("species Off = 1, On, M; Off <-> On @ 0.5, 1.5; On -> On + M @ 60; M -> 0 @ 1")
    seconds, _ = timed(lambda: [rxn.distribution(telegraph, stationary=True) for _ in range(20)])
    yield "the stationary distribution of the telegraph model", f"{50 * seconds:.1f} ms"
    dosed = rxn.compile(rxn.parse((MODELS / "vilar.rxn").read_text() + "at 100: MA = MA + 1"))
    runs, ways = runs_for(vilar, 1.5, least=64), ((vilar, 1), (vilar, 2), (dosed, 1))
    one, two, with_event = side_by_side(*(partial(nanoseconds_a_firing, way, runs, threads) for way, threads in ways))
    yield "two threads against one, on vilar", f"{one / two:.2f} times as fast"
    yield "vilar with one timed event against none", f"{with_event / one:.2f} times the time"
    for path in map(Path, networks):
        if path.with_suffix(".xml").exists():
            simulators = rxn.compile(path), rxn.compile(path.with_suffix(".xml"))
            runs = runs_for(simulators[0], 0.5, until=10)
            net, sbml = side_by_side(
                *(partial(nanoseconds_a_firing, each, runs, until=10, record=[]) for each in simulators)
            )
            yield f"{path.stem} from SBML against the same model from `.net`", f"{figure(sbml / net)} times the time"


if __name__ == "__main__":
    print_table(["What", "Measured"], rows(sys.argv[1:]))
