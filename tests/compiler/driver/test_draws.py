"""Random draws and bursts, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats
from support import SIGNIFICANCE, error_of, every_exact_sampler, fits, has_mean, simulator

import rxn

pytestmark = pytest.mark.filterwarnings("ignore:notice")

LAWS = {
    "uniform(-2, 5)": stats.uniform(-2, 7),
    "loguniform(0.01, 30)": stats.loguniform(0.01, 30),
    "normal(3, 2)": stats.norm(3, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "exponential(4)": stats.expon(scale=4),
    "gamma(4, 0.5)": stats.gamma(4, scale=0.5),
    "gamma(0.05, 3)": stats.gamma(0.05, scale=3),
    "beta(2, 5)": stats.beta(2, 5),
    "beta(0.02, 0.6)": stats.beta(0.02, 0.6),
    "poisson(0.7)": stats.poisson(0.7),
    "poisson(3e4)": stats.poisson(3e4),
    "binomial(12, 0.8)": stats.binom(12, 0.8),
    "binomial(1e5, 0.3)": stats.binom(10**5, 0.3),
    "geometric(0.2)": stats.geom(1 / 1.2, loc=-1),
    "geometric(1e9)": stats.geom(1 / (1 + 1e9), loc=-1),
    "negative_binomial(20, 0.5)": stats.nbinom(0.5, 0.5 / 20.5),
    "poisson(gamma(3, 2))": stats.nbinom(3, 1 / 3),
    "normal(0, 3) - normal(0, 3)": stats.norm(0, 3 * math.sqrt(2)),
}


def has_law(sample, law):
    return fits(sample, law) if hasattr(law, "pmf") else stats.kstest(sample, law.cdf).pvalue > SIGNIFICANCE


def finals(text, method="auto", until=1, runs=10_000, **options):
    return simulator(text, method).run(until, points=2, runs=runs, seed=1, **options).isel(time=-1)


@pytest.mark.thorough
def test_every_distribution():
    names = [f"p{n}" for n in range(len(LAWS))]
    text = "\n".join(f"param {name} = {law}" for name, law in zip(names, LAWS, strict=True))
    data = finals(text + "\nspecies X", runs=40_000, record=names)
    assert [text for name, (text, law) in zip(names, LAWS.items(), strict=True) if not has_law(data[name], law)] == []
    assert abs(np.corrcoef(stats.rankdata(data[names].to_array(), axis=1)) - np.eye(len(names))).max() < 0.025


@pytest.mark.thorough
def test_a_distribution_with_no_spread():
    laws = {"uniform(k, k)": 3, "loguniform(k, k)": 3, "normal(k, 0)": 3, "binomial(k, 1)": 3, "binomial(0, 0.5)": 0}
    laws |= dict.fromkeys(["exponential(0)", "gamma(k, 0)", "poisson(0)", "geometric(0)", "negative_binomial(0, 1)"], 0)
    text = "param k = 3; species " + ", ".join(f"X{n} = {law}" for n, law in enumerate(laws))
    assert (list(laws.values()) == finals(text, runs=100).to_array().T).all()


CELLS = """
param b = 4, k = gamma(3, 2), double = 2 * k
species P, M, G = 1, Y, X = poisson(30), Q, N, D
0 -> (geometric(b)) P @ 3; P -> 0 @ 1
G -> G + M @ 20 after gamma(4, 2.5)
0 -> Y @ double / 24
at 10: X = binomial(X, 0.1)
pair: 0 -> (poisson(2)) Q + (1 + geometric(0)) N @ 0.5
0 -> (geometric(1 + 99 * (time > 9))) D @ 0.5 after 3
observe pairs = firings(pair)
"""


@pytest.mark.quick_cases("direct")
@every_exact_sampler
def test_closed_forms(sampler):
    data = sampler.compile(CELLS).run(12, points=2, runs=4000, seed=1).isel(time=-1)
    assert fits(data["P"], stats.nbinom(3, 1 / 5))  # geometric bursts give the negative binomial
    arrived = 12 * stats.gamma(4, scale=2.5).cdf(12) - 10 * stats.gamma(5, scale=2.5).cdf(12)
    assert fits(data["M"], stats.poisson(20 * arrived))
    assert fits(data["Y"], stats.nbinom(3, 1 / 3))  # so does a gamma-distributed rate constant
    assert fits(data["X"], stats.poisson(3))
    assert fits(data["N"], stats.poisson(6)) and (data["pairs"] == data["N"]).all()
    firings, sizes = np.arange(60)[:, None], np.arange(120)
    assert fits(data["Q"], stats.poisson(6).pmf(firings).T[0] @ stats.poisson.pmf(sizes, 2 * firings))
    made = np.vstack([sizes == 0, stats.nbinom.pmf(sizes, firings[1:], 0.5)])
    assert fits(data["D"], stats.poisson(4.5).pmf(firings).T[0] @ made)  # the size is that at the firing


@pytest.mark.thorough
def test_a_run_is_the_same_alone_and_in_lanes():
    sim = simulator(CELLS, "direct")
    many, few = sim.run(12, runs=3000, seed=5), sim.run(12, points=3, runs=2, seed=5)
    assert many.isel(run=[0, 1], time=[0, 50, 100]).equals(few)


@pytest.mark.quick_cases("direct")
@pytest.mark.parametrize("method", ["direct", "rssa"])
def test_a_burst_reads_the_state_before_its_firing(method):
    text = "species A = 5, B, C; A -> (A) B + (10 * A + B) C @ 1 + sin(time)^2"
    data = finals(text, method, until=50, runs=40)
    assert (data["B"] == 15).all() and (data["C"] == 150 + 5 + 9 + 12 + 14).all()


FOLLOWERS = """
param mu = 1, k = lognormal(mu, 0.3), twice = 2 * k, scale = 1, scaled = scale * uniform(1, 2), T = uniform(0, 1)
rounded species X = 100 * k
species Y = binomial(X, 0.5), W; rounded species Z = X - Y
observe start = initial(Y)
variable V = twice
Y -> 0 @ 1
at T: W = 1, scale = 0
"""


def test_what_depends_on_a_draw_follows_it():
    names = ["k", "twice", "scaled", "T", "X", "Y", "Z", "W", "V", "start"]
    data = simulator(FOLLOWERS).run(times=[0, 0.3], runs=500, seed=1, record=names)
    first, last = data.isel(time=0), data.isel(time=1)
    assert (first["twice"] == 2 * first["k"]).all() and (first["V"] == first["twice"]).all()
    assert (first["X"] == np.round(100 * first["k"])).all() and (first["Y"] + first["Z"] == first["X"]).all()
    assert (last["start"] == first["Y"]).all() and (last["k"] == first["k"]).all()
    assert (last["W"] == (first["T"] <= 0.3)).all()
    assert (last["scaled"] == first["scaled"] * (1 - last["W"])).all()


@pytest.mark.thorough
def test_set_replaces_a_draw_and_changes_no_other():
    def run(**values):
        return finals(FOLLOWERS, until=0, runs=200, set=values, record=["k", "X", "T", "Y", "Z"])

    drawn, fixed, moved = run(), run(k=0.5, Y=7), run(mu=2)
    assert (fixed["X"] == 50).all() and (fixed["Z"] == 43).all()
    assert moved["k"].values == pytest.approx(math.e * drawn["k"].values)


def test_each_call_of_a_function_draws_anew_and_an_argument_is_drawn_once():
    text = """function noise() = normal(0, 1); function gap(x) = x - x + 0 * x
    param gamma = 2, a = noise() - noise(), b = gap(noise()), c = sum(gamma(gamma, 1) for i in 1..5); species X"""
    data = finals(text, record=["a", "b", "c"])
    assert has_law(data["a"], stats.norm(0, math.sqrt(2))) and has_law(data["c"], stats.gamma(10))
    assert not data["b"].any()


def test_events_draw_each_time():
    text = "species A, B, C; every 0.1: A = A + poisson(1), B = B + poisson(1); when A >= 0 after uniform(0, 4): C = 1"
    data = finals(text)
    assert fits(data["A"], stats.poisson(10)) and fits(data["A"] + data["B"], stats.poisson(20))
    assert fits(data["C"], stats.bernoulli(0.25))


def test_a_draw_in_a_branch_not_taken_is_no_fault():
    text = "param n = 0, k = if n > 0 then gamma(n, 1) else 2; species X; at 1: X = k + (n > 0 and gamma(n, 1) > 1)"
    assert (finals(text, runs=5)["X"] == 2).all()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 -> (geometric(k)) X @ 9", "'geometric' needs 0 <= mean <= 2^52, but is given mean = -1, at time"),
        ("param p = max(0, normal(poisson(3), k))", "'normal' needs sd >= 0, but is given mean = "),
        ("at 0.5: X = poisson(binomial(3, k))", "is given n = 3 and p = -1, at time 0.5 in run 0"),
        ("0 -> X @ 9 after gamma(k, 1)", "'gamma' needs shape > 0"),
        ("0 -> X @ 9 after uniform(k, k)", "the delay of '0 -> X' is negative (-1)"),
        ("when X == 0 after uniform(k, k): X = 1", "is negative (-1)"),
        ("0 -> (k) X @ 9", "makes -1 of 'X', which is no count"),
        ("0 -> (uniform(0.5, 0.5)) X @ 9", "makes 0.5 of 'X', which is no count"),
        ("0 -> (2^50 + 0 * k) X @ 99", "the count of 'X' passed 2^52"),
        ("species Y = normal(2.5, 0)", "the initial amount of 'Y' must be a count, but is drawn as 2.5"),
        ("param V = normal(k, 0); volume V", "the volume must be positive and finite, but is drawn as -1"),
        ("param T = normal(k, 0); every T: X = 1", "must be more than 0, but is drawn as -1"),
    ],
)
def test_faults_in_a_run(text, message):
    with pytest.raises(rxn.SimulationError) as caught:
        finals(f"param k = -1; species X; {text}", runs=1)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 -> X @ exponential(1)", "a rate cannot hold a random draw"),
        ("function f() = normal(0, 1); 0 => X @ f()^2", "a rate cannot hold a random draw"),
        ("when X > poisson(3): X = 0", "a trigger cannot hold a random draw"),
        ("at uniform(0, 1): X = 0", "a trigger cannot hold a random draw"),
        ("observe y = normal(X, 1)", "an observable cannot hold a random draw"),
        ("let y = normal(X, 1)", "a 'let' cannot hold a random draw"),
        ("variable V = 1; V' = normal(0, 1)", "a derivative cannot hold a random draw"),
        ("const c = poisson(1)", "known only at run time"),
        ("param p = initial(poisson(1))", "'initial' cannot hold a random draw"),
        ("param p = poisson(X)", "cannot depend on 'X'"),
        ("param p = beta(0, 1)", "'beta' needs a > 0 and b > 0, but is given a = 0 and b = 1"),
        ("param p = normal(1)", "'normal' takes 2 arguments"),
        ("param p = normal(1 [s], 1 [nM])", "cannot add or compare"),
        ("0 -> X @ 1 after gamma(2, 1 [nM])", "a delay cannot have the unit"),
        ("(poisson(1)) X -> 0 @ 1", "the coefficient of a reactant"),
        ("0 <-> (poisson(1)) X @ 1, 1", "the coefficient of a reactant"),
        ("species Y; 0 -> Y X @ 1", "join species with '+'"),
        ("const n = 1.5; n X -> 0 @ 1", "whole molecules"),
        ("0 -> geometric(1) X @ 1", "goes in brackets"),
        ("0 -> (1 - 2) X @ 1", "cannot be negative"),
        ("space lattice 3, spacing 1; param k = normal(0, 1)", "a space cannot have random draws"),
        ("space lattice 3, spacing 1; 0 -> (X) X @ 1", "a space cannot have bursts"),
    ],
)
def test_faults_in_a_model(text, message):
    assert message in error_of(f"species X; {text}")


def test_coefficients_by_name():
    named = rxn.parse("const n = 3; species A, B[0..1]; for i in 0..1: n A + i B[i] <-> (n + i) B[0] + n A @ 1, 2")
    plain = rxn.parse("species A, B[0..1]; 3 A <-> 3 B[0] + 3 A @ 1, 2; 3 A + B[1] <-> 4 B[0] + 3 A @ 1, 2")
    assert named == plain


@pytest.mark.thorough
def test_units_of_draws():
    text = "param k = lognormal(0, 0) * 6 [1/min], T = uniform(1 [min], 60 [s]); species X = poisson(100 [nM]), Y"
    data = finals(text + "; volume 1 [fL]; 0 -> Y @ 1 after gamma(2, 1 [h])", record=["k", "T", "X", "Y"])
    assert data["k"].values == pytest.approx(0.1) and (data["T"] == 60).all()
    assert has_mean(data["X"], 60.2214)


@pytest.mark.parametrize("text", [CELLS, FOLLOWERS])
def test_text_reads_back(text):
    assert rxn.parse(rxn.parse(text).to_text()) == rxn.parse(text)


def test_the_rate_equations_take_the_mean_of_a_burst():
    text = """param b = 4; species A = 10, P, Q
    A -> (1 + geometric(b)) P + (binomial(poisson(3), beta(1, 3)) * lognormal(0, 1)) Q @ 1"""
    data = finals(text, "ode", until=40)
    assert data.sizes["run"] == 1 and data["P"].item() == pytest.approx(50)
    assert data["Q"].item() == pytest.approx(7.5 * math.exp(0.5))
    with pytest.raises(rxn.ModelError, match="the mean of a burst"):
        finals("species P; 0 -> (floor(gamma(2, 1))) P @ 1", "ode")


@pytest.mark.thorough
def test_the_rate_equations_draw_for_each_run():
    data = finals("param k = uniform(0, 2); species X = normal(9, 1); X -> 0 @ k", "ode", runs=300, record=["k", "X"])
    assert has_law(data["X"] * np.exp(data["k"]), stats.norm(9, 1)) and has_law(data["k"], stats.uniform(0, 2))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["tau", "k-leap", "hybrid"])
def test_leaping_methods(method):
    data = finals("param k = gamma(9, 1); species P; 0 -> (geometric(200)) P @ k; P -> 0 @ 1", method, 2, 1000)
    mean = 1800 * (1 - math.exp(-2))
    assert has_mean(data["P"], mean, 0.02 * mean)


@pytest.mark.thorough
def test_a_binomial_draw_of_a_real_amount():
    left = finals("species X = 2.25; at 0.5: X = binomial(X, 0.4)", "ode", runs=2000)["X"]
    assert fits(np.floor(left), stats.binom(2, 0.4)) and fits(left % 1 * 4, stats.bernoulli(0.4))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("size", ["k", "geometric(k)"])
def test_the_rate_equations_refuse_an_impossible_burst(size):
    with pytest.raises(rxn.SimulationError, match=r"(?s)not a number.*mean of each burst"):
        finals(f"param k = -1; species X; 0 -> ({size}) X @ 1", "ode")


@pytest.mark.thorough
def test_the_tables_of_bursts():
    """Each run has one firing. The runs alternate between arguments, some of which are too large for a table."""
    text = """param m = 1, n = 1, p = 1, size = 1; species G = 1, A, B, C
    G -> (poisson(m)) A + (binomial(n, p)) B + (2 + negative_binomial(m, size)) C @ 1"""
    cases = np.array([(0.3, 3, 0.2, 0.1), (12, 40, 0.9, 3), (600, 900, 0.4, 500), (2000, 5000, 0.5, 1), (0, 7, 1, 1)])
    values = dict(zip(["m", "n", "p", "size"], np.tile(cases, (20_000, 1)).T, strict=True))
    data = finals(text, "direct", until=99, runs=100_000, set=values)
    for first, (m, n, p, size) in enumerate(cases[:-1]):
        a, b, c = data.to_array().values[1:, first::5]
        assert fits(a, stats.poisson(m)) and fits(b, stats.binom(int(n), p))
        assert fits(c - 2, stats.nbinom(size, size / (size + m))) and abs(np.corrcoef([a, b, c])[0, 1:]).max() < 0.03
    assert (data.to_array().values[1:, 4::5].T == [0, 7, 2]).all()
    few = finals(text, "direct", until=99, runs=2, set={name: each[:2] for name, each in values.items()})
    assert few.equals(data.isel(run=[0, 1]))


@pytest.mark.thorough
def test_a_later_stage_keeps_what_was_drawn():
    text = """param b = 3, k = gamma(3, 2), scale = 1, r = scale * uniform(1, 2), T = uniform(0, 4)
    species X = poisson(30), D; X -> 0 @ r; at T: k = 2 * k
    make: 0 -> (b) D @ 1 after 5; observe start = initial(X), made = firings(make)"""
    sim, options = simulator(text), {"points": 2, "seed": 1, "record": ["k", "r", "T", "start", "made", "D"]}
    first = sim.run(2, runs=50, keep_state=True, **options)
    began, ended = first.isel(time=0), first.isel(time=-1)
    last = sim.run(7, start=first, set={"scale": 0.5, "b": 0}, **options).isel(time=-1)
    assert (last["k"] == 2 * began["k"]).all() and (last["r"] == began["r"] / 2).all()
    assert (last["start"] == began["start"]).all() and (last["D"] == 3 * ended["made"]).all()
    with pytest.raises(rxn.ModelError, match="the time after 'at' cannot be changed"):
        sim.run(7, start=first, set={"T": 1})


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("amount", ["2.4", "uniform(2.4, 2.4)"])
def test_a_drawn_declaration_reads_an_amount_before_rounding_as_others_do(amount):
    sim = simulator(f"""rounded species A = {amount}, B = 2 * A
        species plain = 1000 * B, drawn = binomial(1, 1) * 1000 * B, trials = binomial(A, 1)
        variable inner = uniform(A, A)""")
    start = sim.run(times=[0], seed=1)
    assert [start[name].item() for name in ("A", "B", "plain", "drawn", "trials", "inner")] == [
        2,
        5,
        4800,
        4800,
        2,
        2.4,
    ]
    assert sim.run(times=[0], seed=1, set={"A": 3})["drawn"].item() == 6000
