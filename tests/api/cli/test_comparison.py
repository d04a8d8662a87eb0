import json
import shlex

import numpy as np
import pytest
from scipy import stats
from support import command


@pytest.fixture(autouse=True)
def births(folder):
    (folder / "births.rxn").write_text("param k = 10; species X; 0 -> X @ k; X -> 0 @ 1; simulate until 50")


def test_distribution_writes_csv_or_json():
    done = command("rxn", "distribution", "--set", "k=3")
    header, *rows = done.stdout.splitlines()
    _, values, chances = np.loadtxt(rows, delimiter=",").T
    assert (header, "error bound" in done.stderr) == ("time,value,X", True)
    assert chances == pytest.approx(stats.poisson(3).pmf(values), abs=1e-8)
    found = json.loads(command("rxn", "distribution", "--json", "--points", 2).stdout)
    assert [row[0] for row in found["distributions"]["X"]["probabilities"]] == pytest.approx([1, np.exp(-10)])
    assert command("rxn", "distribution", "-o", "x.csv").stdout.split()[7:] == ["X", "10", "3.16228", "4", "10", "17"]


@pytest.mark.thorough
def test_compare_gives_a_verdict_and_a_plot(folder):
    arguments = ("rxn", "compare", "--runs", 2000, "--seed", 1, "-m")
    assert "tree agrees with direct, in 2,000 runs" in command(*arguments, "tree", "--plot", "both.png").stdout
    assert (folder / "both.png").read_bytes().startswith(b"\x89PNG")
    found = json.loads(command(*arguments, "cle", "--option", "tau=1.5", "--json").stdout)
    assert not found["agrees"]
    assert found["distances"][0]["differs"]
    assert "must end in .png" in command(*arguments, "tree", "--plot", "both.txt", status=2).stderr


def test_bench_prints_a_table():
    lines = command("rxn", "bench", "-m", "auto", "-m", "nsm", "--seconds", 0.05).stdout.splitlines()
    assert lines[1].startswith("direct  exact") and lines[1].endswith("the choice of auto")
    assert lines[2] == "not timed: nsm (needs a model with a space)"


@pytest.mark.thorough
def test_the_tuned_options_can_be_pasted():
    advice = command("rxn", "bench", "--tune", "--search", "linear", "--seconds", 0.3).stdout.splitlines()[0]
    assert "search=linear" in advice
    assert "acceptance rate" in command("rxn", "run", "--stats", *shlex.split(advice)).stderr
