"""Every exact method against the master equation, on models that nobody chose."""

from functools import cache

import numpy as np
import pytest
from support import EXACT, follows

import rxn

UNTIL = 2
LAWS = [
    "{k} * 4 * hill({x}, {K}, 2.5)",
    "{k} * 4 * repress({x}, {K}, 2)",
    "mm({x}, 4 * {k}, {K})",
    "{k} * 4 / (1 + ({x} - {y})^2)",
    "if {x} > {y} then 3 * {k} else {k} / 3",
    "{k} * abs({x} - {K})",
    "{k} * (1 + sin({x}))",
]


def random_model(seed):
    """Three species. No reaction of mass action makes more molecules than it takes, so the states stay few."""
    random, names = np.random.default_rng(seed), [f"{letter}{seed}" for letter in "ABC"]

    def side(size):
        return " + ".join(random.choice(names, size)) or "0"

    lines = [f"species {name} = {random.integers(0, 25)}; {name} -> 0 @ {random.uniform(0.2, 1):.2f}" for name in names]
    for order in (0, 1, 2, 2, 3):
        products = side(random.integers(0, order + 1) if order else 1)
        lines.append(f"{side(order)} -> {products} @ {random.uniform(0.5, 3) / 12 ** max(order - 1, 0):.3g}")
    for law in random.choice(LAWS, 3, replace=False):
        x, y = random.choice(names, 2, replace=False)
        rate = law.format(x=x, y=y, k=f"{random.uniform(0.5, 2):.2f}", K=random.integers(2, 12))
        lines.append(f"{side(random.integers(0, 2))} => {side(1)} @ {rate}")
    return "\n".join([*lines, f"observe mixed{seed} = {names[0]} + 2 * {names[1]} - {names[2]}"])


@cache
def solved(seed):
    return rxn.distribution(rxn.parse(random_model(seed)), UNTIL, tolerance=1e-7).drop_vars("error_bound")


@pytest.mark.quick_cases("rssa")
@pytest.mark.parametrize("sampler", EXACT, ids=str)
def test_random_models_follow_the_master_equation(sampler):
    seeds = (1, 2, 3)
    data = sampler.compile("\n".join(map(random_model, seeds))).run(times=[UNTIL], runs=5000, seed=1)
    marginals = {name: marginal for seed in seeds for name, marginal in solved(seed).items()}
    assert [name for name, marginal in marginals.items() if not follows(data[name].values[:, 0], marginal)] == []


def test_the_oracle_catches_rates_that_are_three_percent_off():
    data = rxn.compile(rxn.parse(random_model(1)), "tree").run(times=[1.03 * UNTIL], runs=10_000, seed=1)
    assert not all(follows(data[name].values[:, 0], marginal) for name, marginal in solved(1).items())
