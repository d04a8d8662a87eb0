"""A run that is saved and restored is distributed as one that never stopped."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import EXACT, ROOT, fits, has_mean

import rxn
from rxn.compiler import pipeline
from rxn.compiler.abi import StateField
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.arguments.request import make_request
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.states import States
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.program import Program

MODEL = """
param k = 2, twice = 2 * k, c = 1, n = 4, period = 1, b = 1, a = 2 * b
species Delayed, Timed, Switched, Followed, Plain, Ticks, Crossings, Once, Source = 10 * n, FromInitial
0 -> Delayed @ 20 after 3
0 => Timed @ 2 * time
0 -> Switched @ k; 0 -> Followed @ twice; 0 -> Plain @ c
0 => FromInitial @ initial(Source) / 10
at 1: k = 5, Once = Once + 1, Source = 0, a = 7
every period: Ticks = Ticks + 1
when Ticks >= 1: Crossings = Crossings + 1
"""
MEANS_AT_5 = {"Delayed": 40, "Timed": 25, "Switched": 22, "Followed": 44, "Plain": 5, "FromInitial": 20}
SPACE = """space lattice 3; region left = x < 1; species A = 60 in left, B, C = 30; observe all = A
diffuse A @ 0.2; 0 -> B @ 4 after 1.5 in left"""


class Stages:
    """Runs a model in stages, each from the final states of the one before."""

    def __init__(self, program, runs=3000, width=None):
        self.program, self.inputs, self.runs = program, Inputs(program.plan), runs
        self.width, self.states, self.settings = width or program.widths[-1], None, []

    def run(self, until, **settings):
        request = replace(make_request(self.inputs, times=[until], seed=1, set=settings, runs=self.runs), threads=1)
        stages = [*self.settings, request.settings]
        start = self.inputs.resume(self.states, stages) if self.states else self.inputs.start(request.settings)
        samples = np.empty((self.runs, 1, request.row_length), np.int64)
        self.batch = Batch(0, start, samples, np.empty(self.runs), keeps_states=True)
        worker = Worker(self.program.plan, self.program.kernel(self.width), request, 0)
        if self.program.choice.method.name == "ode":
            worker = Ensemble(self.program, self.inputs, request).make_worker()
        worker.fill(self.batch, lambda _: None)
        self.states, self.settings = self.batch.final_states, stages
        found = {}
        for name, column in request.columns.items():
            values = samples[:, 0, column.offset :][:, : math.prod(column.shape)]
            found[name] = (values if column.whole else values.view(float)).squeeze()
        return found


@cache
def program(text, method):
    choice = pipeline.plan(rxn.parse(text), method, {})
    return Program(replace(choice, plan=choice.plan.with_states()))


def stages(text=MODEL, method="direct", **arguments):
    return Stages(program(text, method), **arguments)


def methods(quick, *others):
    return [quick, *(pytest.param(each, marks=pytest.mark.thorough) for each in others)]


@pytest.mark.parametrize("method", methods("direct", *sorted({each.method for each in EXACT} - {"direct"})))
def test_stages_are_distributed_as_one_run(method):
    staged = stages(method=method)
    for until in (0, 0.5, 2, 2, 3.5):  # the events at time 2 fall on the border of a stage
        staged.run(until)
    final = staged.run(5)
    assert [name for name, mean in MEANS_AT_5.items() if not fits(final[name], stats.poisson(mean))] == []
    assert [set(final[name]) for name in ("Ticks", "Crossings", "Once", "Source")] == [{5}, {1}, {1}, {0}]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["tau", "implicit-tau", "k-leap", "hybrid", "cle"])
def test_approximate_methods_go_on_from_a_state(method):
    staged = stages("param k = 500; species X = 1000; 0 -> X @ k; at 1: k = 1000", method, runs=300)
    staged.run(2)
    assert has_mean(staged.run(3)["X"], 3500)


@pytest.mark.thorough
def test_the_rate_equations_go_on_from_a_state():
    staged = stages("param k = 1; species X = 100; X => 0 @ k * time * X; at 1: k = 0.5", "ode", runs=1)
    staged.run(1.5)
    assert staged.run(2)["X"] == pytest.approx(100 * math.exp(-0.5 - 0.75), rel=1e-4)


def test_lanes_save_the_same_states_as_one_run_at_a_time():
    wide, narrow = stages(runs=50), stages(runs=50, width=1)
    for until in (2.5, 4):
        wide.run(until), narrow.run(until)
        assert np.array_equal(wide.states.rows, narrow.states.rows)
    assert wide.width > 1 and wide.states.delays.shape[1] > 64


def test_a_stage_does_not_repeat_the_draws_of_the_one_before():
    staged = stages()
    staged.run(1)
    first, second, third = (staged.run(until)["Plain"] for until in (1, 2, 3))
    assert fits(third, stats.poisson(3)) and abs(np.corrcoef(second - first, third - second)[0, 1]) < 0.08


def test_set_applies_over_a_state_and_lasts():
    staged = stages()
    staged.run(2, c=3, n=2)
    staged.run(3, k=1, Timed=0, n=0.123)
    final = staged.run(5, twice=0)
    means = {"Plain": 15, "Switched": 10, "Followed": 16, "Timed": 21, "FromInitial": 10}
    assert [name for name, mean in means.items() if not fits(final[name], stats.poisson(mean))] == []


def test_each_run_keeps_its_own_settings():
    staged = stages(runs=20)
    staged.run(1, c=[0, 50] * 10, n=[50, 0] * 10)
    before, after = staged.run(1), staged.run(2)
    assert ((after["Plain"] > before["Plain"]) == [False, True] * 10).all()
    assert ((after["FromInitial"] > before["FromInitial"]) == [True, False] * 10).all()


def test_a_run_that_stopped_stays_stopped():
    staged = stages("species X; 0 -> X @ 1; stop when X >= 2", runs=2000, width=1)
    stopped, times = staged.run(1)["X"] == 2, staged.batch.stop_times
    assert (staged.run(1, X=0)["X"] == 2 * stopped).all()
    assert (staged.run(100)["X"] == 2).all() and (staged.batch.stop_times == times)[stopped].all()
    assert has_mean(staged.batch.stop_times[~stopped], 3)


@pytest.mark.parametrize("method", methods("nsm", "tree-rd", "rrd", "ticket-rd"))
def test_voxel_counts_and_their_delays_carry_over(method):
    staged = stages(SPACE, method, runs=1500)
    before, restored = staged.run(1), staged.run(1, C=12)
    assert (before["A"] == restored["A"]).all() and (restored["all"] == 60).all()
    assert fits(restored["C"][:, 0], stats.binom(12, 1 / 3))
    final = staged.run(3)
    assert fits(final["A"][:, 0], stats.binom(60, 1 / 3 + math.exp(-0.6) / 2 + math.exp(-1.8) / 6))
    assert fits(final["B"][:, 0], stats.poisson(6)) and not final["B"][:, 1:].any()


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["gmp", "spatial-tau"])
def test_approximate_diffusion_goes_on_from_a_state(method):
    staged = stages(SPACE.split("; 0 -> B")[0], method, runs=500)
    staged.run(1)
    assert has_mean(staged.run(3)["A"][:, 0], 60 * (1 / 3 + math.exp(-0.6) / 2 + math.exp(-1.8) / 6), slack=1)


@pytest.mark.thorough
def test_one_method_goes_on_from_another():
    first, second = stages(), stages(method="rssa")
    first.run(2.5)
    second.states, second.settings = first.states, first.settings
    assert fits(second.run(5)["Delayed"], stats.poisson(40))


@pytest.mark.parametrize(
    ("until", "settings", "message"),
    [
        (1, {}, "must not precede 2"),
        (3, {"period": 0.5}, "after 'every' cannot be changed"),
        (3, {"b": 2}, "events set 'a'"),
        (3, {"Plain": 0.5}, "not a whole number"),
    ],
)
def test_what_cannot_follow_a_state_is_refused(until, settings, message):
    staged = stages(runs=4)
    staged.run(2)
    with pytest.raises(rxn.Error, match=message):
        staged.run(until, **settings)


def test_bodies_are_refused():
    with pytest.raises(rxn.Error, match="bodies cannot be saved"):
        pipeline.plan(rxn.load(ROOT / "models/crowding.rxn"), "auto", {}).plan.with_states()


def test_a_state_of_another_layout_is_refused():
    def plan(model, method="auto"):
        return pipeline.plan(model, method, {}).plan

    states = States.fresh(plan(rxn.parse("species X")), 1)
    assert states.layout.version == 1 and states.rows[0, StateField.TIME] == 0
    for other, message in [
        (plan(rxn.parse("species Y")), "differs in species"),
        (plan(rxn.parse("species X"), "cle"), "differs in semantics"),
        (plan(rxn.parse("species X; at 1: X = 1")), "differs in variables"),
    ]:
        with pytest.raises(rxn.Error, match=message):
            states.check_fit(other)
    with pytest.raises(rxn.Error, match="differs in version"):
        replace(states, layout=replace(states.layout, version=2)).check_fit(plan(rxn.parse("species X")))


def test_pending_events_are_carried_with_their_values():
    text = """species A, N, M, last; 0 -> A @ 30; 0 -> M @ 5 after 3; when A > 0: A = 0
    when A > 0 after 4: N = N + 1; when time >= 1 after 4 with trigger_values: last = time"""
    staged = stages(text, runs=500)
    assert not staged.run(2)["N"].any() and not staged.run(3)["N"].any()
    found = staged.run(6)
    assert has_mean(found["N"], 60) and has_mean(found["M"], 15) and (found["last"] == 1).all()
