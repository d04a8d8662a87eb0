"""Tables of costly laws change no trajectory."""

import numpy as np
import pytest

import rxn
from rxn.compiler.methods.choice import choose
from rxn.compiler.methods.exact import lookups
from rxn.runtime.simulator import compile_model

MODEL = """
param K = 20, n = 2.5, start = 10
species A = start, B = 30, C
0 => A @ 1 + 40 * repress(B, K, n)
0 => B @ 1 + 40 * repress(A, K, n)
0 => C @ C^0.5 + hill(A, 1.1 * start, n) * exp(-B / 50)
A -> 0 @ 10 / start
B -> 0 @ 1
every 1: K = 50 - K
"""


@pytest.fixture(scope="module")
def simulators(tmp_path_factory):
    """A simulator with tables, and one without."""
    with_tables = compile_model(rxn.parse(MODEL), "direct", {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RXN_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(lookups, "tabulated_parts", lambda laws: {})
        without = compile_model(rxn.parse(MODEL), "direct", {})
        for runs in (1, 40):  # each width is compiled when it is first needed
            without.run(1, runs=runs, threads=1)
    return with_tables, without


@pytest.mark.thorough
@pytest.mark.parametrize("runs", [1, 40])
def test_the_runs_are_those_of_computed_laws(simulators, runs):
    changes = [{}, {"n": 1.5}, {"n": np.linspace(1, 4, runs)}, {"n": 1 + np.arange(runs) // 20}, {}]
    for change in changes:
        ours, expected = (twin.run(30, runs=runs, seed=1, threads=1, set=change) for twin in simulators)
        assert ours.identical(expected)


@pytest.mark.thorough
@pytest.mark.parametrize("runs", [1, 40])
def test_a_count_may_cross_the_end_of_its_table(simulators, runs):
    options = {"runs": runs, "seed": 1, "threads": 1, "set": {"start": lookups.CAPACITY - 200, "K": 25, "B": 0}}
    ours, expected = (twin.run(1000, points=1001, **options) for twin in simulators)
    assert ours["A"].min() < lookups.CAPACITY < ours["A"].max()
    assert ours.identical(expected)


@pytest.mark.parametrize(
    ("law", "count"),
    [
        ("3 * hill(A, 5, 2.5) + 1", 1),
        ("hill(A, 5, 2.5) * exp(-B)", 2),
        ("hill(A, 5, 2)", 0),
        ("hill(A, B, 2.5)", 0),
        ("floor(A^0.5) * B", 0),
    ],
)
def test_only_costly_parts_of_one_count_have_tables(law, count):
    plan = choose(rxn.parse(f"species A = 1, B = 1; 0 => A @ {law}; 0 -> B @ 1"), "direct", {}).plan
    assert len(lookups.tabulated_parts([plan.channels[0].law])) == count
