import math

import numpy as np
import pytest
from scipy import stats
from support import every_exact_sampler, fits, has_mean, has_variance, simulator

import rxn


def values(text, name, **options):
    return simulator(text).run(seed=1, record=[name], **options)[name].values[0].tolist()


@pytest.mark.quick_cases("next-reaction")
@every_exact_sampler
def test_a_dose_wakes_an_idle_model(sampler):
    data = sampler.compile("species A; A -> 0 @ 1; at 2.5: A = 100").run(times=[2.4, 2.5, 3.5], runs=5000, seed=1)
    assert (data["A"].values[:, :2] == [0, 100]).all()
    assert fits(data["A"].values[:, 2], stats.binom(100, math.exp(-1)))


@pytest.mark.quick_cases("huffman")
@every_exact_sampler
def test_a_trigger_fires_each_time_it_turns_true(sampler):
    text = "species A = 3, n; A -> 0 @ 1; when A == 0: A = 3, n = n + 1"
    data = sampler.compile(text).run(times=[20, 130], runs=2000, seed=1)
    assert has_mean(data["n"].diff("time")[:, 0], 110 / (11 / 6))
    assert data["A"].min() == 1


@pytest.mark.quick_cases(1)
@every_exact_sampler
def test_an_event_sets_a_parameter_for_its_own_run(sampler):
    assert (sampler.final("param k = 50; species X; 0 -> X @ k; when X >= 7: k = 0", "X", 5, runs=500) == 7).all()


@pytest.mark.quick_cases(1)
@every_exact_sampler
def test_stop_holds_the_state_and_reports_its_time(sampler):
    text = "species I = 1, X; I -> 0 @ 1; 0 -> X @ 10; stop when I == 0"
    data = sampler.compile(text).run(until=50, points=2, runs=5000, seed=1)
    assert stats.kstest(data["stop_time"], "expon").pvalue > 1e-4
    assert fits(data["X"][:, -1], stats.geom(1 / 11, loc=-1))


@pytest.mark.thorough
@every_exact_sampler
def test_events_leave_the_seed_promise_whole(sampler):
    text = """param k = 5; species X, Y; 0 => X @ k * (1 + sin(time)); X -> Y @ 1 after 0.5; Y -> 0 @ 1
        every 3: X = X + 4; when Y > 8: k = 2"""
    many = sampler.compile(text).run(until=20, points=21, runs=40, seed=3, threads=1)
    few = sampler.compile(text).run(until=20, points=201, runs=3, seed=3)
    assert (few["Y"].values[:, ::10] == many["Y"].values[:3]).all()


@pytest.mark.quick_cases(1)
@every_exact_sampler
def test_a_fault_that_an_event_mends_at_once_is_none(sampler):
    text = "species X = 1, Y; X -> 0 @ 1; 0 => Y @ 10 / X; when X == 0: X = 1"
    assert fits(sampler.final(text, "Y", 3, runs=3000), stats.poisson(30))


def test_a_run_that_never_stops_has_no_stop_time():
    assert np.isnan(simulator("species X; stop when X > 0").run(until=1)["stop_time"]).all()


def test_every_lands_on_its_samples():
    assert values("species X; every 0.1: X = X + 1", "X", until=1, points=11) == list(range(11))


def test_right_sides_read_the_state_before():
    data = simulator("species A = 1, B = 2; at 1: A = B, B = A").run(times=[1])
    assert (data["A"].item(), data["B"].item()) == (2, 1)


def test_a_condition_that_holds_at_the_start_fires():
    assert values("species X = 5, n; when X > 1: n = n + 1", "n", times=[0, 9]) == [1, 1]
    assert values("species X = 5, n; when X > 1 with skip_start: n = n + 1", "n", times=[0, 9]) == [0, 0]


def test_events_of_one_instant_go_in_order_and_set_off_others():
    text = "species X = 1, Y; at 1: X = X + 1; at 1: X = X * 10; when X == 20: Y = 3"
    assert values(text, "X", times=[1]) == [20]
    assert values(text, "Y", times=[1]) == [3]


def test_derived_parameters_follow_an_event():
    text = "param a = 1, b = 2 * a; species X; 0 -> X @ b; at 1: a = 10"
    data = simulator(text).run(times=[0.5, 2], runs=5000, seed=1, record=["b", "X"])
    assert (data["b"] == [2, 20]).all()
    assert has_mean(data["X"][:, 1], 22)
    assert has_variance(data["X"][:, 1], 22)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("condition", "instant"),
    [
        ("time > 5 and time < 5.000000001", 5),
        ("time == 2.7", 2.7),
        ("sin(time) > 0.9999999999", math.asin(0.9999999999)),
        ("time * X >= 1234", 617),
    ],
)
def test_a_trigger_on_time_fires_at_its_instant(condition, instant):
    text = f"param seen = -1; species X = 2; when {condition}: seen = if seen < 0 then time else seen"
    assert values(text, "seen", times=[1000]) == [pytest.approx(instant, rel=1e-10)]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species X; when X == 0: X = 1; when X == 1: X = 0", "endless chain of events, at time 0 in run 0"),
        ("species X; at 1: X = X - 1", "'at 1: X = X - 1' gives 'X' a value that is no count, at time 1"),
        ("species X = 3; at 1: X = X / 2", "no count"),
        ("param k = 1; species X; 0 -> X @ k; at 1: k = -1", r"'0 -> X' is negative \(-1\), at time 1 "),
    ],
)
def test_faults(text, message):
    with pytest.raises(rxn.SimulationError, match=message):
        simulator(text).run(until=2)


def test_a_period_must_be_positive():
    with pytest.raises(rxn.ModelError, match="more than 0"):
        simulator("param T = 1; species X; every T: X = 1").run(until=2, set={"T": 0})
