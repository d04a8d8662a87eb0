"""Delayed events, priorities and warnings."""

import math
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support import every_exact_sampler, fits, has_mean, simulator

import rxn
from rxn.dsl.language.printer import model_text
from rxn.dsl.sbml.writer import sbml_text

# The condition holds from 1 to 2, from 3 to 4, and so on.
PULSES = """param pulse = 0, early = 0, late = 0, runs = 0, kept = 0, dropped = 0, varied = 0, wait = 9
every 1: pulse = 1 - pulse, wait = max(wait - 2, 0)
when pulse > 0 after 4.5 with trigger_values: early = time, runs = runs + 1
when pulse > 0 after 4.5: late = time
when pulse > 0 after 0.75 with cancellable: kept = kept + 1
when pulse > 0 after 1.25 with cancellable: dropped = dropped + 1
when pulse > 0 after wait with trigger_values: varied = time
"""
TIES = """param rank = 0; species x, y
at 1 with priority 2: x = 10 * x + 1
at 1 with priority 2: x = 10 * x + 2
at 1 with priority 2: x = 10 * x + 3
at 1: y = 10 * y + 4
at 1 with priority 5: y = 10 * y + 1, rank = 4
at 1 with priority 3: y = 10 * y + 3
at 1 with priority rank: y = 10 * y + 2
"""


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["direct", "ode", "rssa", "tau", "cle", "hybrid", "implicit-tau"])
def test_each_triggering_waits_for_its_own_delay(method):
    names = ["early", "late", "runs", "kept", "dropped", "varied"]
    model = simulator(PULSES + "species X = 50; X -> 0 @ 0.1", method)
    data = model.run(times=[5.4, 5.5, 6.5, 7.5, 8.5], record=names, seed=1)
    found = {name: data[name].values[0].tolist() for name in names}
    assert found["early"] == [0, 1, 1, 3, 3]
    assert found["late"] == [0, 5.5, 5.5, 7.5, 7.5]
    assert found["runs"] == [0, 1, 1, 1, 1]  # both triggerings read 0
    assert found["kept"] == [2, 2, 3, 3, 4]
    assert found["dropped"] == [0] * 5
    assert found["varied"] == [5, 5, 3, 7, 1]  # triggered at 1, 3, 5 and 7, and due at 8, 6, 5 and 7


@pytest.mark.quick_cases(1)
@every_exact_sampler
def test_a_queue_that_outgrows_its_room_loses_nothing(sampler):
    text = """species A, N, M; 0 -> A @ 30; when A > 0: A = 0; when A > 0 after 4: N = N + 1
    0 -> M @ 20 after 3"""
    data = sampler.compile(text).run(times=[4, 6], runs=400, seed=1)
    assert (data["N"][:, 0] == 0).all()
    assert fits(data["N"][:, 1], stats.poisson(60)) and fits(data["M"][:, 1], stats.poisson(60))
    alone = sampler.compile(text).run(times=[4, 5, 6], runs=2, seed=1)
    assert (alone["N"].values[:, 2] == data["N"].values[:2, 1]).all()


def test_an_event_triggered_twice_in_an_instant_keeps_both_values():
    text = """species x, y
    at 1: y = 1; at 1: y = 0; at 1: y = 2
    when y > 0 with trigger_values: x = y; when x == 1: y = 7"""
    data = simulator(text).run(times=[1], seed=1)
    assert (data["x"].item(), data["y"].item()) == (2, 7)
    assert simulator(text.replace("x = y", "x = x + y").replace(" with trigger_values", "")).run(times=[1])["x"] == 4


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["ode", "direct"])
def test_priorities_are_evaluated_anew_and_ties_are_fair(method):
    data = simulator(TIES, method).run(times=[1], runs=600, seed=1)
    assert (data["y"] == 1234).all()
    orders, counts = np.unique(data["x"], return_counts=True)
    assert orders.tolist() == [123, 132, 213, 231, 312, 321] and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "nsm", "spatial-tau", "ode"])
def test_in_space(method):
    text = """space lattice 4; region left = x < 2; species A = 40 in left; diffuse A @ 1; observe all = A
    when time >= 1 after A / 40 with priority A: A = 3 per voxel"""
    if method == "spatial-tau":
        with pytest.raises(rxn.ModelError, match="'when'"):
            simulator(text, method)
        return
    assert simulator(text, method).run(times=[1.9, 2.1], seed=1)["all"].values[0] == pytest.approx([40, 12])


def test_a_delay_with_a_unit():
    data = simulator("species x; when time >= 1 [min] after 2 [min]: x = 1").run(times=[179, 180])
    assert data["x"].values.tolist() == [[0, 1]]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("event", "words"),
    [
        ("after X - 3", "the delay of 'when X > 0 after X - 3: X = 0' is negative (-2)"),
        ("with priority (X - 1) / (X - 1)", "is not a number"),
    ],
)
def test_faults_name_the_event(event, words):
    with pytest.raises(rxn.SimulationError, match=re.escape(words)):
        simulator(f"species X = 1; when X > 0 {event}: X = 0").run(until=1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("at 1 with cancellable: X = 1", "unknown option 'cancellable' of 'at'"),
        ("when X > 1 with priority 1, priority 2: X = 1", "one priority"),
        ("when X > 1 after 2 [um]: X = 1", "a delay"),
        ("space lattice 3; when X > 1 after x: X = 1", "a value for the whole space"),
    ],
)
def test_refused(text, words):
    with pytest.raises(rxn.ModelError, match=words):
        rxn.parse(f"species X; {text}")


def test_the_new_words_are_still_names():
    model = rxn.parse(
        "param priority = 1; species warn, after; warn -> after @ 1; when after > 1 after priority: warn = 1"
    )
    assert model.events[0].delay.value == "priority"


@pytest.mark.parametrize("text", [PULSES, TIES, 'species X; warn when not X < 5: "a # b; <c>"'], ids=range(3))
def test_printed_and_exported_models_read_back(text):
    model = rxn.parse(text)
    assert rxn.parse(model_text(model)) == model
    for before, after in zip(model.events, rxn.parse(sbml_text(model)).events, strict=False):
        if before.kind == "when" and not before.warning:
            assert (after.delay, after.cancellable) == (before.delay, before.cancellable)
        assert after.priority is before.priority and after.warning.endswith(before.warning)


def test_a_warning_names_the_earliest_run_however_runs_are_shared():
    text = 'species X = 1; X -> 0 @ 0.02; warn when X == 0: "it is gone"; warn when X > 1: "never"'
    said = set()
    with ThreadPoolExecutor(2) as pool:
        for options in ({"threads": 1}, {"threads": 2}, {"executor": pool}):
            with warnings.catch_warnings(record=True, action="always") as caught:
                data = simulator(text).run(until=1, points=2, runs=300, seed=1, **options)
            said.add(tuple(str(warning.message) for warning in caught))
    ((message,),) = said
    assert "it is gone (first at time 0." in message and f"in run {int(data['X'][:, 1].argmin('run'))})" in message


@pytest.mark.thorough
def test_estimators_carry_delayed_events_or_refuse_them():
    model = rxn.parse("param k = 1; species A = 1, X; A -> 0 @ k; when A == 0 after 1: X = 1")
    with pytest.raises(rxn.ModelError, match="delayed events"):
        rxn.probability(model, "X > 0", until=2, estimator="splitting")
    slope = rxn.sensitivity(model, "X", "k", until=2, runs=200_000, seed=1)
    assert slope.value == pytest.approx(math.exp(-1), abs=0.04)
    assert has_mean(rxn.compile(model).run(times=[2], runs=5000, seed=1)["X"][:, 0], 1 - math.exp(-1))
