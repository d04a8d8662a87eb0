"""Each pair of features gives right numbers or is refused by name, as the tables of docs/features.md say."""

import re
import shutil
import subprocess
from functools import cache
from itertools import combinations
from math import exp

import numpy as np
import pandas
import pytest
from feature_models import FEATURES, means_of, pieces_of, text_of
from scipy import stats
from support import ROOT, is_within, simulator

import rxn
from rxn.dsl.sbml.writer import sbml_text
from rxn.runtime.c_library import write_c_library
from rxn.runtime.simulator import compiled_model

pytestmark = pytest.mark.filterwarnings("ignore:notice")

ESTIMATORS = ["plain", "antithetic", "mlmc", "coupled", "splitting"]
WAYS = ["stages", "fitting", "clusters", "C library", "SBML export", *ESTIMATORS]
CALLED = {
    "variables": "variable",
    "draws": "draw|random|burst",
    "inputs": "input",
    "division": "divi[ds]",
    "compartments": "compartment",
    "delays": "delay",
    "events": "event|when",
    "membranes": "membrane|space",
    "stages": "stage",
    "fitting": "fit",
    "SBML export": "SBML",
    "plain": "an estimator",
    "antithetic": "antithetic|an estimator",
    "mlmc": "mlmc|multilevel|an estimator",
    "coupled": "coupled|an estimator",
    "splitting": "splitting|an estimator",
}
"""What a refusal may call a feature, where that is not its name."""
RUNS, PAUSE = 400, 0.4
MAIN = r"""
#include <stdio.h>
#include "m.h"
int main(void) {
    static double times[] = {1}, samples[M_COLUMNS];
    static m_settings settings;
    if (m_set(&settings, "size", 2)) return 1;
    for (size_t n = 0; m_name(n); n++) printf("%s %ld ", m_name(n), (long)m_column(m_name(n)));
    for (int run = 0; run < RUNS; run++) {
        if (m_run(&settings, 1, run, times, 1, samples, NULL)) return 2;
        for (int n = 0; n < M_COLUMNS; n++) printf(n ? " %.17g" : "\n%.17g", samples[n]);
    }
}
"""


def documented():
    """Return the mark of each pair in the tables."""
    page, marks = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", (ROOT / "docs/features.md").read_text("utf-8")), {}
    for table in re.findall(r"(?m)(?:^\|.*\n)+", page):
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
        for name, *cells in rows:
            marks |= {frozenset([name, other]): cell for other, cell in zip(header[1:], cells, strict=True) if cell}
    return marks


MARKS = documented()


def pairs_marked(mark):
    pairs = [pair for pair in combinations(FEATURES + WAYS, 2) if MARKS.get(frozenset(pair)) == mark]
    return pytest.mark.parametrize("pair", list(map(frozenset, pairs)), ids=list(map("+".join, pairs)))


def in_company(pair):
    """Add every feature of the language that goes with the rest, so that pairs share a few compiled models."""
    if pair <= set(WAYS):
        return pair | {"compartments"}
    found = set(pair)
    for feature in FEATURES:
        if all(MARKS.get(frozenset([feature, other])) == "✓" for other in found):
            found.add(feature)
    return frozenset(found)


def averages(totals):
    return {name: (runs.mean(), runs.std(ddof=1) / len(runs) ** 0.5) for name, runs in totals.items()}


def by_running(sim, means, **options):
    data = sim.run(times=[1], runs=RUNS, seed=1, record=list(means), **options)
    return averages({name: data[name].values.reshape(RUNS, -1).sum(axis=1) for name in means})


def by_c_library(sim, means, folder):
    write_c_library(compiled_model(sim).program, compiled_model(sim).inputs, folder / "m.o")
    if not shutil.which("gcc"):
        pytest.skip("needs a C compiler")
    (folder / "main.c").write_text(MAIN)
    subprocess.run(["gcc", f"-DRUNS={RUNS}", "main.c", "m.o", "-lm", "-o", "main"], cwd=folder, check=True)
    head, *rows = subprocess.check_output([folder / "main"], text=True).splitlines()
    totals = np.add.reduceat(np.loadtxt(rows), list(map(int, head.split()[1::2])), axis=1) / 2
    return averages({name: totals[:, head.split()[::2].index(name)] for name in means})


def by_likelihood(sim, means, **options):
    """A coin whose chance is in proportion to a sum of amounts shows heads with a likelihood that gives their mean.

    A first coin, which reads only Made, has the filter weigh, resample and restore its particles on the way.
    """
    names = [name for name in means if name != "Made"]
    chance = " + ".join(f"of_{name} * {name}" for name in names)
    noise = {"early": "binomial(1, (Made + 160) / 400)", "late": f"binomial(1, {chance or 0.1})"}
    data = pandas.DataFrame({"time": [PAUSE, 1], "early": [1, None], "late": [None, 1]})
    found = {}
    for group in (names[first : first + 12] for first in range(0, len(names) or 1, 12)):
        weights = {f"of_{name}": 0.1 / len(group) / means[name] * (name in group) for name in names}
        log = rxn.likelihood(sim, data, noise=noise, set=weights, particles=50, repeats=16, seed=1, **options)
        found[" ".join(group)] = exp(log.value), exp(log.value) * log.stderr
    return found, dict.fromkeys(found, 0.5 * 0.1)


def by_splitting(sim, features, **options):
    """The first species of each feature is Poisson, and so is their sum, but for a rate that is drawn."""
    own = dict(next(iter(means.items())) for name, (_, means) in pieces_of(features).items() if " " not in name)
    counts = np.arange(2000)
    law = stats.poisson(sum(own.values()) - own.get("R", 0)).pmf(counts)
    if "R" in own:
        law = np.convolve(law, stats.nbinom(50, 1 / 3).pmf(counts))
    tail = law[::-1].cumsum()[::-1]
    least = np.argmax(tail < 0.005)
    target = f"{' + '.join(own)} >= {least} and time > 0.5"
    level = " + ".join(own) + " - 0.9 * time * " + str(sum(own.values()))
    found = rxn.probability(sim, target, 1, level=level, estimator="splitting", runs=3000, seed=1, **options)
    return {target: (found.value, found.stderr)}, {target: tail[least]}


def by_estimator(sim, means, estimator, **options):
    options |= {"estimator": estimator, "runs": RUNS, "seed": 1}
    if estimator == "coupled":
        found = rxn.sensitivity(sim, list(means), "size", 1, step=0.5, **options)
    elif estimator == "mlmc":
        found = rxn.mean(sim, list(means), 1, steps=[4, 16], **options | {"runs": None, "tolerance": 0.5})
    else:
        found = rxn.mean(sim, list(means), 1, **options)
    return dict(zip(means, zip(found.value, found.stderr, strict=True), strict=True))


@cache
def outcome(names, fixture):
    """Use the features together. Return each estimate with its standard error, and the closed forms."""
    features, options = names & set(FEATURES), {}
    text, means = text_of(features), means_of(features)
    sim = simulator(sbml_text(rxn.parse(text)) if "SBML export" in names else text)
    if "clusters" in names:
        options["executor"] = fixture("client")
    if "stages" in names:
        options["start"] = sim.run(times=[PAUSE], runs=RUNS, seed=1, keep_state=True, **options)
    if "C library" in names:
        return by_c_library(sim, means, fixture("tmp_path_factory").mktemp("library")), means
    if "fitting" in names:
        return by_likelihood(sim, means, **options)
    if "splitting" in names:
        return by_splitting(sim, features, **options)
    for estimator in names & set(ESTIMATORS):
        return by_estimator(sim, means, estimator, **options), means
    return by_running(sim, means, **options), means


@pytest.fixture(scope="module")
def fixture(request):
    """Gives a fixture by name, so that the cluster starts only for the pairs that use it."""
    return request.getfixturevalue


def test_the_tables_have_every_pair():
    pairs = [pair for pair in combinations(FEATURES + WAYS, 2) if not set(pair) <= set(ESTIMATORS)]
    assert set(MARKS) == set(map(frozenset, pairs))
    assert set(MARKS.values()) == {"✓", "no", "–"}
    assert all(pair <= set(WAYS) for pair, mark in MARKS.items() if mark == "–")


@pytest.mark.quick_cases("stages+SBML export")
@pairs_marked("✓")
def test_a_pair_gives_right_numbers(pair, fixture):
    found, expected = outcome(in_company(pair), fixture)
    for name, (value, stderr) in found.items():
        assert is_within(value, expected[name], stderr, 1e-6 * expected[name]), (name, value, stderr, expected[name])


@pytest.mark.quick_cases("variables+space", "inputs+C library", "delays+mlmc")
@pairs_marked("no")
def test_a_pair_is_refused_by_name(pair, fixture):
    with pytest.raises((rxn.ModelError, rxn.UsageError)) as refusal:
        outcome(pair, fixture)
    said = "\n".join(line for line in str(refusal.value).splitlines() if not re.match(r"\s*\d* \|", line))
    for name in pair:
        assert re.search(CALLED.get(name, name), said), said
