"""Loading and compiling grow no faster than the model. Sizes are counted, and nothing is timed."""

import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import rxn
from rxn.compiler import pipeline
from rxn.compiler.expressions import shapes
from rxn.dsl.language import names
from rxn.dsl.model.maths.expressions import walk


def ir_lines(text, method="auto"):
    return pipeline.generate(pipeline.plan(rxn.parse(text), method, {}), 1).source.count("\n")


def chain_of_ifs(n):
    return "".join(f"if A < {i + 1} then {1 + i % 7} else " for i in range(n)) + "0"


def irregular(n):
    choose = random.Random(1).choice
    law = "A"
    for i in range(n):
        law += f" + {choose(['min', 'max'])}({choose(['A', 'B', 'sqrt(B)', 'A * B'])}, {i}) {choose('*/')} 1.5"
    return law


def nested_functions(depth):
    calls = "".join(f"function f{i + 1}(x) = f{i}(f{i}(x))\n" for i in range(depth))
    return f"species A; function f0(x) = x + 1\n{calls}0 => A @ f{depth}(A)"


@pytest.fixture
def resolutions(monkeypatch):
    """A list that gains an entry for each node of a parse tree that is resolved alone."""
    calls, resolve = [], names.Resolver._resolve
    monkeypatch.setattr(names.Resolver, "_resolve", lambda *args: calls.append(1) or resolve(*args))
    return calls


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "text",
    [
        lambda n: f"species A; 0 => A @ {chain_of_ifs(n)}",
        lambda n: f"species A; for i in 1..{n}: when time > i: A = A + 1",
        lambda n: f"species P[0..{n}]; for i in 1..{n}: 0 => P[i] @ (1 + i / 7) * hill(P[i - 1], 10 + mod(i, 7), 2.5)",
        lambda n: nested_functions(n.bit_length() + 1),
    ],
)
def test_the_code_does_not_grow_with_the_model(text):
    assert ir_lines(text(1800)) < 1.3 * ir_lines(text(600))


def test_a_family_is_resolved_once_for_all_its_members(resolutions):
    model = rxn.parse("species S[0..99]; for i in 1..1000: S[mod(i, 100)] -> S[mod(7 * i, 97)] @ 1 + i / 3")
    assert len(model.reactions) == 1000 and len(resolutions) < 50


def test_members_resolved_together_equal_those_resolved_alone(monkeypatch):
    text = """const N = 12; param k = 2; species S[0..N] = 1, T[i in 1..N, j in 0..1] = i^2 * j + 1 / -(i - i + 1)^j + 1
    function f(x) = x + k
    for i in 1..N, j in 0..1 where i != 3 {
        r[i, j]: (j + 1) S[i] + T[i, j] => S[mod(5 * i, N)] @ (i + 1) + S[i - 1] * j + f(i / 7) * exp(-i) - 0
        S[i] => 0 @ if 2 < i <= 5 and not j then k * 1 else min(i, 4, k) + sum(S[n] * i for n in 1..N)
        when time > i / 3: S[i] = atan(1 / -(0 * i)) > 0
    }"""
    together = rxn.parse(text)
    monkeypatch.setattr(names, "_MIN_FOR_COLUMNS", 10**9)
    alone = rxn.parse(text)
    assert (together.species, together.reactions, together.events) == (alone.species, alone.reactions, alone.events)


@pytest.mark.parametrize(
    ("index", "message"), [("i + 1", r"unknown name 'S\[21\]'"), ("1 + i / 2", "must be a whole number, but is 1.5")]
)
def test_a_fault_in_one_member_is_still_reported(index, message):
    with pytest.raises(rxn.ModelError, match=message):
        rxn.parse(f"species S[1..20]; for i in 1..20: S[{index}] -> 0 @ 1")


def test_functions_nested_past_the_limit_are_refused_before_any_is_written_out(resolutions):
    with pytest.raises(rxn.ModelError, match="over 1,000,000 parts"):
        rxn.parse(nested_functions(20))
    assert not resolutions


@pytest.mark.parametrize("terms", ["X * i for i in 1..1000001", "sum(X * j for j in 1..i) for i in 1..1500"])
def test_sums_past_the_limit_are_refused_before_most_terms_are_written_out(terms, resolutions):
    with pytest.raises(rxn.ModelError, match="over 1,000,000 parts"):
        rxn.parse(f"species X; observe total = sum({terms})")
    assert len(resolutions) < 50_000


@pytest.mark.thorough
def test_calls_that_branch_past_the_limit_are_refused_before_most_are_written_out(resolutions):
    functions = "".join(f"function f{n + 1}(a) = f{n}(a + 1) * f{n}(2 * a)\n" for n in range(19))
    with pytest.raises(rxn.ModelError, match="over 1,000,000 parts"):
        rxn.parse(f"species X; function f0(a) = a + X\n{functions}0 -> X @ f19(X)")
    assert len(resolutions) < names.MAX_PARTS / 5


@pytest.mark.thorough
def test_a_sum_built_term_by_term_takes_memory_in_proportion():
    def peak(depth):
        tracemalloc.start()
        rxn.parse(nested_functions(depth))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    rxn.parse("species A")
    assert peak(12) < 5 * peak(10)


def test_a_long_sum_that_is_added_to_prints_and_parses_back():
    model = rxn.parse("species S[1..300]; observe all = sum(S[i] for i in 1..300) + 1")
    assert rxn.parse(replace(model, name="copy").to_text()).formulas == model.formulas


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "rssa"])
def test_a_law_in_pieces_gives_the_same_runs_as_written_out(method, monkeypatch):
    text = f"""species A, B = 3; 0 => A @ {chain_of_ifs(12)}; A -> 0 @ 0.3; B -> 0 @ 0.1
    0 => B @ floor(2^min(A, 3)) * hill(A, 3, 2.5) / (1 + B^2) + exp(-B) * (({irregular(20)}) < 50)
    species S[1..70] = 1; for i in 1..70: S[i] -> 0 @ 0.1"""

    def runs():
        return rxn.compile(rxn.parse(text), method).run(20, runs=5, seed=1)

    whole = runs()
    monkeypatch.setattr(shapes, "_MAX_WRITTEN_PARTS", 3)
    assert whole.A.std() > 1 and whole.B.std() > 1 and runs().equals(whole)


@pytest.mark.thorough
def test_a_very_large_trigger_is_watched_in_every_lane():
    steps = "".join(f"if A < {i + 1} then {i} else " for i in range(500))
    model = rxn.parse(f"species A; 0 -> A @ 1; stop when ({steps} 0) >= 17")
    assert sum(1 for _ in walk(model.events[0].trigger)) > 1000
    assert (rxn.compile(model, "direct").run(100, runs=32, seed=1, threads=1).A.max("time") == 17).all()


def test_triggers_on_thresholds_of_time_need_no_window_and_fire_at_their_instants():
    model = rxn.parse("""param T = 9, late = 0, early = 0, both = 0; species A, ticks, points; 0 -> A @ 1
    for i in 1..50: when time > i / 10: ticks = ticks + 1
    when time >= 1: T = 2.5
    when T < time: late = time
    when 3 <= time: early = time
    when time == 4: points = points + 1
    when time > 0.25 and A >= 3: both = time""")
    assert pipeline.plan(model, "auto", {}).plan.window is None
    record = ["ticks", "points", "both", "late", "early"]
    data = rxn.compile(model).run(40, points=2, runs=3, seed=1, record=record).isel(time=-1)
    assert (data.ticks == 50).all() and (data.points == 1).all() and (data.both > 0.25).all()
    assert (data.late == np.nextafter(2.5, 3)).all() and (data.early == 3).all()
