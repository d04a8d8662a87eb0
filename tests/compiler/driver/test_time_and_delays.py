import math

import pytest
from scipy import stats
from support import every_exact_sampler, fits, simulator

import rxn


@pytest.mark.quick_cases(1)
@every_exact_sampler
def test_a_rate_that_starts_at_zero(sampler):
    compiled = sampler.compile("species X; let r = 2 * time; 0 => X @ r")
    coarse, fine = (compiled.run(until=3, points=points, runs=20_000, seed=2)["X"][:, -1] for points in (2, 200))
    assert fits(coarse, stats.poisson(9))
    assert (coarse == fine).all()


@pytest.mark.quick_cases(1)
@every_exact_sampler
@pytest.mark.parametrize("until", [10, 10_000])
def test_a_short_pulse_is_not_missed(sampler, until):
    text = "species X; 0 => X @ if time > 5 and time < 5.01 then 1000 else 0"
    assert fits(sampler.final(text, "X", until, runs=3000), stats.poisson(10))


@pytest.mark.thorough
@every_exact_sampler
def test_a_rate_of_both_time_and_state(sampler):
    sample = sampler.final("species X = 50; X -> 0 @ 0.3 * (1 + cos(3 * time))", "X", 4)
    assert fits(sample, stats.binom(50, math.exp(-0.3 * (4 + math.sin(12) / 3))))


@pytest.mark.quick_cases("next-reaction")
@every_exact_sampler
def test_products_come_after_their_delay(sampler):
    data = sampler.compile("species X; 0 -> X @ 10 after 2; X -> 0 @ 1").run(times=[2, 3], runs=10_000, seed=1)
    assert (data["X"][:, 0] == 0).all()
    assert fits(data["X"][:, 1], stats.poisson(10 * (1 - math.exp(-1))))


def test_a_delay_takes_reactants_at_once_and_leaves_a_catalyst():
    text = "species A = 1000, E = 1, B; A + E -> B + E @ 1000 after 5"
    data = simulator(text).run(times=[1, 4.99, 6], runs=20, seed=1)
    assert (data["A"] == 0).all() and (data["E"] == 1).all()
    assert (data["B"] == [0, 0, 1000]).all()


def test_delays_that_vary_complete_in_order_of_time():
    text = "species X; 0 => X @ if time < 1 then 600 else 0 after 4 - 3 * time"
    sample = simulator(text).run(times=[2.5], runs=2000, seed=1)["X"]
    assert fits(sample, stats.poisson(150))  # those that began after 0.75


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species X; 0 => X @ 5 - time", r"'0 => X' is negative .*at time 5"),
        ("species X; 0 => X @ log(time)", r"'0 => X' is negative .*at time 0 "),
        ("species X; 0 -> X @ 1 after X - 1", r"the delay of '0 -> X' is negative"),
    ],
)
def test_faults(text, message):
    with pytest.raises(rxn.SimulationError, match=message):
        simulator(text).run(until=100, seed=1)
