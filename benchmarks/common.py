"""What the benchmarks share: timing, the peers' environment, and tables."""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import rxn

HERE = Path(__file__).parent
MODELS = HERE.parent / "models"
PEERS = HERE / "peers.txt"
REPEATS = 3

warnings.simplefilter("ignore", rxn.ModelWarning)


def timed(work: Callable[[], Any], repeats: int = REPEATS) -> tuple[float, Any]:
    """Return the shortest of several wall-clock times, since noise only ever adds, and the result of the work."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def side_by_side(*measurements: Callable[[], float], rounds: int = 5) -> list[float]:
    """Return the minimum of each measurement. They take turns, so a slow spell of the machine falls on all alike."""
    return [min(found) for found in zip(*([each() for each in measurements] for _ in range(rounds)), strict=True)]


def run_parts(description: str | None, **parts: Callable[[], None]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


def runs_for(simulator: rxn.Simulator, seconds: float, least: int = 1, **options: Any) -> int:
    """Return how many runs take about `seconds` on one thread."""
    runs = least
    simulator.summary(runs=runs, seed=1, threads=1, **options)  # compiles the code for this many
    while True:
        taken, _ = timed(lambda runs=runs: simulator.summary(runs=runs, seed=1, threads=1, **options), 1)
        if taken > seconds / 4:
            return max(1, round(runs * seconds / taken / least)) * least
        runs *= 4


def nanoseconds_a_firing(simulator: rxn.Simulator, runs: int, threads: int = 1, **options: Any) -> float:
    seconds, data = timed(lambda: simulator.summary(runs=runs, seed=1, threads=threads, **options), 1)
    return 1e9 * seconds / data.attrs["firings"]


def peer_environment() -> Path:
    """Return the `bin` folder of a virtual environment that has the peers, making it on first use."""
    folder = HERE.parent / "build" / "peers"
    stamp = folder / "installed"
    if not stamp.exists() or stamp.read_text() != PEERS.read_text():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", "--requirement", PEERS], check=True)
        stamp.write_text(PEERS.read_text())
    return folder / "bin"


def ask_peer(job: dict[str, Any], patience: float, environment: dict[str, str] | None = None) -> dict[str, Any] | None:
    """Run `peers.py` on a job and return its result, or None if it takes longer than `patience`."""
    programs = peer_environment()
    variables = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"} | (environment or {})
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([programs / "python", HERE / "peers.py"], env=variables, process_group=0, **pipes) as peer:
        try:
            output, _ = peer.communicate(json.dumps(job), patience)
        except subprocess.TimeoutExpired:
            os.killpg(peer.pid, 9)  # with any compiler that it has started
            return None
    if peer.returncode:
        raise SystemExit(f"{job['peer']} failed")
    answer: dict[str, Any] = json.loads(output.splitlines()[-1])
    return answer


def figure(value: float | None) -> str:
    return "–" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float | None) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
