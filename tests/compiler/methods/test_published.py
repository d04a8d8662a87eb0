"""Published networks and figures."""

import numpy as np
import pytest
from support import ROOT, SHARED, SIGMAS, has_mean, needs_shared, simulator

import rxn


@pytest.mark.parametrize("method", ["direct", "rssa"])
def test_gene_expression(method):
    runs = 32
    data = rxn.compile(ROOT / "models/gene_expression.rxn", method).run(points=2, runs=runs, seed=1).isel(time=-1)
    for name, mean, sd in (("G", 17.70, 4.15), ("P", 11281, 97), ("P2", 100765, 584)):
        assert abs(data[name].mean() - mean) < SIGMAS * sd * np.sqrt(1 / runs + 1 / 1000)
        assert abs(data[name].std(ddof=1) / sd - 1) < SIGMAS / np.sqrt(2 * runs)
    assert data.attrs["firings"] / runs == pytest.approx(3.43e6, rel=0.01)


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


def test_rssa_follows_a_model_through_a_change_of_regime():
    """Abundant species die down to single molecules that flicker, where wide ceilings waste nearly every trial."""
    text = """species A[1..40] = 2000, H = 1, B[1..40]
        for i in 1..40 { A[i] -> 0 @ 1; 0 -> A[i] @ 0.05; A[i] + H <-> B[i] @ 1e-4, 50 }
        observe left = sum(A[i] + B[i] for i in 1..40)"""
    data = simulator(text, "rssa").run(times=[1, 40], runs=100, seed=1)
    assert has_mean(data["left"], [80_000 * np.exp(-1) + 2, 2], slack=[1, 0.01])
