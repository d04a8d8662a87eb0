"""Published networks and figures."""

import runpy

import numpy as np
import pytest
from scipy import stats
from support import ROOT, SHARED, SIGMAS, fits, has_mean, has_normal_spread, has_variance, needs_shared, simulator

import rxn
from rxn.compiler.plan.planner import make_plan

METHODS = [m.name for m in rxn.methods() if m.exact and not m.spatial and m.name != "auto"]
every_method = pytest.mark.parametrize("method", METHODS)
CASES = sorted(SHARED.glob("data/dsmts/*/*.xml"))


@pytest.mark.quick_cases(1)
@every_method
def test_gene_expression(method):
    runs = 32 if method in ("direct", "rssa") else 20
    data = rxn.compile(ROOT / "models/gene_expression.rxn", method).run(points=2, runs=runs, seed=1).isel(time=-1)
    for name, mean, sd in (("G", 17.70, 4.15), ("P", 11281, 97), ("P2", 100765, 584)):
        assert abs(data[name].mean() - mean) < SIGMAS * sd * np.sqrt(1 / runs + 1 / 1000)
        assert has_normal_spread(data[name], sd)
    assert data.attrs["firings"] / runs == pytest.approx(3.43e6, rel=0.01)


@pytest.mark.thorough
@every_method
def test_the_potassium_channel_the_cycle_and_a_first_passage(method):
    """Three models side by side, so that one kernel serves."""
    text = """species K[i in 1..5] = if mod(i, 2) == 1 then 100 else 50, C[i in 0..2] = if i == 1 then 80 else 100
        for i in 1..4: K[i] <-> K[i + 1] @ 0.1, 0.1
        K[5] <-> K[3] @ 0.1, 0.1
        for i in 0..2: C[i] -> C[mod(i + 1, 3)] @ 0.1
        species mRNA = 40, reached
        0 -> mRNA @ 5; mRNA -> 0 @ 0.125
        when mRNA >= 55: reached = 1"""
    data = simulator(text, method).run(times=[20], runs=2000, seed=1).isel(time=0)
    counts = data.drop_vars(["mRNA", "reached"]).to_array().T
    assert has_mean(counts, [81.135, 80.324, 79.644, 79.387, 79.511, 93.847, 93.440, 92.713])
    assert fits(data["reached"], stats.bernoulli(0.11857))


@pytest.mark.thorough
@needs_shared
@every_method
def test_dimer_expression(method):
    data = rxn.compile(SHARED / "workloads/dimer_expression.net", method).run(1, points=2, runs=100, seed=1)
    assert has_mean(data[next(name for name in data if name.startswith("D"))][:, -1], 3714.8, slack=3.3)


@pytest.mark.thorough
@needs_shared
@every_method
def test_conformance(method):
    """The methods share the cases between them."""
    suite = runpy.run_path(str(ROOT / "benchmarks/sbml_suite.py"))
    cases = CASES[METHODS.index(method) :: len(METHODS)]
    assert cases
    verdicts = {case.name: suite["judge"](suite["Case"].read(case.parent), method, 300)[0] for case in cases}
    assert verdicts == dict.fromkeys(verdicts, "passed")


def family(name, **define):
    return rxn.load(ROOT / f"models/{name}.rxn", define=define)


def test_the_independent_system_and_the_linear_chain_have_closed_forms():
    options = {"times": [2], "runs": 4000, "seed": 1, "set": {"X0": 20}}
    assert fits(rxn.compile(family("independent", N=5), "tree").run(**options)["total"], stats.binom(100, np.exp(-2)))
    steps = rxn.compile(family("linear_chain", N=30), "tree").run(**options)["steps"]
    assert fits(steps, stats.poisson(40))
    assert has_variance(steps, 40)


@pytest.mark.parametrize("coupling", range(4))
def test_a_firing_in_the_cyclic_chain_changes_3k_plus_2_propensities(coupling):
    plan = make_plan(family("cyclic_chain", N=20, K=coupling))
    reached = [{reader for species, _ in c.change for reader in plan.readers[species]} for c in plan.channels]
    assert [len(each) for each in reached] == [3 * coupling + 2] * 20


def test_the_oregonator_oscillates():
    counts = rxn.compile(family("oregonator"), "tree").run(seed=1)["Y2"][0]
    assert 6 <= ((counts > 4000).astype(int).diff("time") == 1).sum() <= 10


@pytest.mark.thorough
@needs_shared
@pytest.mark.parametrize(("name", "until"), [("multistate", 2), ("multisite2", 0.5), ("egfr_net", 0.005)])
def test_rssa_agrees_with_direct(name, until):
    model = rxn.load(SHARED / f"workloads/{name}.net")
    groups = [formula.name for formula in model.formulas]
    direct, rssa = (
        rxn.compile(model, method).run(until, points=2, runs=300, seed=seed, record=groups).isel(time=-1).to_array()
        for seed, method in enumerate(["direct", "rssa"])
    )
    assert direct.std("run").max() > 0
    assert has_mean((direct - rssa).T, 0)


@pytest.mark.thorough
def test_rssa_follows_a_model_through_a_change_of_regime():
    """Abundant species die down to single molecules that flicker, where wide ceilings waste nearly every trial."""
    text = """species A[1..40] = 2000, H = 1, B[1..40]
        for i in 1..40 { A[i] -> 0 @ 1; 0 -> A[i] @ 0.05; A[i] + H <-> B[i] @ 1e-4, 50 }
        observe left = sum(A[i] + B[i] for i in 1..40)"""
    data = simulator(text, "rssa").run(times=[1, 40], runs=100, seed=1)
    assert has_mean(data["left"], [80_000 * np.exp(-1) + 2, 2], slack=[1, 0.01])
