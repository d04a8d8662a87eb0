"""Fits against conjugate posteriors, and what a fit says, stores and resumes."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats
from support import command, fits

import rxn

pytestmark = pytest.mark.filterwarnings("ignore:notice:rxn.ModelWarning")

BIRTH = rxn.parse("param k = 1; species X; 0 -> X @ k")
COUNTS = pandas.DataFrame({"time": [1, 2, 4], "X": [2, 7, 12]})
PRIOR, POSTERIOR = {"k": "gamma(2, 2)"}, stats.gamma(2 + 12, scale=1 / (1 / 2 + 4))


def follows(fit, name, law):
    """The Kolmogorov-Smirnov test, at the effective sample size."""
    size = fit.table.loc[name, "ess"]
    assert size > 300
    return stats.kstest(fit.posterior[name].values.ravel(), law.cdf).statistic < 2 / np.sqrt(size)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=rxn.ModelWarning):
        return rxn.fit(*arguments, **options)


@pytest.fixture(scope="module")
def short():
    return quietly(BIRTH, COUNTS, PRIOR, estimator="particle", particles=64, chains=2, draws=100, seed=1, threads=1)


@pytest.mark.quick_cases("abc")
@pytest.mark.parametrize("estimator", ["particle", "fsp", "abc"])
def test_each_estimator_gives_the_conjugate_posterior(estimator):
    fit = rxn.fit(BIRTH, COUNTS, PRIOR, estimator=estimator, seed=1, threads=1)
    assert fit.posterior["k"].dims == ("chain", "draw")
    assert follows(fit, "k", POSTERIOR)
    assert not follows(fit, "k", stats.gamma(2 + 13, scale=1 / 4.5))
    assert fit.best["k"] == pytest.approx(13 / 4.5, rel=1e-3 if estimator == "fsp" else 0.1)
    assert fits(fit.predict([1], draws=2000)["X"].values, stats.nbinom(14, 4.5 / 5.5))


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["fsp", "abc"])
def test_snapshots_give_the_conjugate_posterior(estimator):
    cells = pandas.DataFrame({"time": 2, "X": stats.poisson.rvs(6, size=40, random_state=1)})
    fit = rxn.fit(BIRTH, cells, PRIOR, snapshots=True, estimator=estimator, chains=2, seed=1, threads=1)
    assert follows(fit, "k", stats.gamma(2 + cells.X.sum(), scale=1 / 80.5))
    assert len(fit.plot().axes) == 2


@pytest.mark.thorough
def test_ode_with_a_fitted_noise_gives_students_t():
    data = pandas.DataFrame({"time": np.arange(1.0, 9), "y": [3.1, 5.2, 9.9, 11.4, 15.8, 17.1, 21.9, 23.6]})
    priors = {"k": "uniform(0, 10)", "sigma": "loguniform(0.01, 100)"}
    fit = rxn.fit(BIRTH, data, priors, noise={"y": "normal(X, sigma)"}, method="ode", seed=1, threads=1)
    (slope,), (squares,), *_ = np.linalg.lstsq(data[["time"]], data.y)
    assert (fit.estimator, fit.best["k"]) == ("ode", pytest.approx(slope, rel=1e-3))
    assert follows(fit, "k", stats.t(7, slope, np.sqrt(squares / 7 / (data.time**2).sum())))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [1, 3])
def test_both_peaks_are_found_and_weighed(seed):
    model, data = rxn.parse("param k = 1; species X; 0 -> X @ k^2"), pandas.DataFrame({"time": [10], "y": [40]})
    options = {"noise": {"y": "normal(X, 1)"}, "method": "ode", "chains": 2, "draws": 400, "threads": 1}
    fit = quietly(model, data, {"k": "normal(1, 2)"}, seed=seed, **options)
    assert (fit.posterior["k"] > 0).mean() == pytest.approx(np.e / (1 + np.e), abs=0.08)


@pytest.mark.thorough
def test_a_parameter_that_is_a_term_of_an_initial_count_is_whole():
    model, data = rxn.parse("param n = 5; species X = n - 1; X -> 0 @ 1"), pandas.DataFrame({"time": [0], "X": [6]})
    fit = quietly(model, data, {"n": "uniform(1, 10)"}, estimator="abc", draws=50, seed=1, threads=1)
    assert (fit.posterior["n"] == 7).all()


@pytest.mark.thorough
def test_an_initial_count_is_fitted():
    model, data = rxn.parse("species X = 1; X -> 0 @ 1"), pandas.DataFrame({"time": [1], "X": [4]})
    fit = rxn.fit(model, data, {"X": "poisson(10)"}, seed=1, threads=1)
    assert fits(fit.posterior["X"].values[:, ::5] - 4, stats.poisson(10 * (1 - np.exp(-1))))


@pytest.mark.thorough
def test_abc_takes_the_users_summary_and_distance():
    own = {"summary": lambda data: data.iat[-1, -1], "distance": lambda a, b: abs(a - b)}
    fit = rxn.fit(BIRTH, COUNTS, PRIOR, draws=400, seed=1, threads=1, **own)
    assert (fit.estimator, fit.details["tolerances"]) == ("abc", [0])
    assert follows(fit, "k", POSTERIOR)


def test_short_chains_and_a_binding_prior_are_warned_of():
    with pytest.warns(rxn.ModelWarning) as caught:
        rxn.fit(BIRTH, COUNTS, {"k": "uniform(0, 2)"}, chains=2, draws=50, seed=1, threads=1)
    said = "\n".join(str(each.message) for each in caught)
    assert "the estimator is 'fsp', because the data are exact" in said
    assert "the chains have not mixed for 'k'" in said
    assert "'k' presses on its prior's upper bound, 2" in said


@pytest.mark.thorough
def test_an_outlier_is_warned_of_by_its_row():
    data = pandas.DataFrame({"time": [1, 2, 3, 4], "y": [3, 6, 200, 20]})
    fit = quietly(
        BIRTH, data, {"k": "uniform(2, 4)"}, noise={"y": "normal(X, 1)"}, particles=32, chains=2, draws=50, seed=1
    )
    assert any("the filter collapses at the DataFrame, row 2 (time 3)" in each.message for each in fit.warnings)


def test_impossible_data_are_an_error_that_names_the_row():
    with pytest.raises(rxn.SimulationError, match=r"cannot give the values at the DataFrame, row 1 \(time 2\)"):
        rxn.fit(BIRTH, pandas.DataFrame({"time": [1, 2], "X": [5, 3]}), PRIOR, seed=1)


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["particle", "abc"])
def test_proposals_that_explode_are_counted(estimator):
    model, data = rxn.parse("param k = 1; species X = 10; X -> 2 X @ k"), pandas.DataFrame({"time": [1], "X": [27]})
    fit = quietly(model, data, {"k": "loguniform(0.01, 1000)"}, estimator=estimator, chains=2, draws=200, seed=1)
    assert 0 < fit.exploded < fit.proposals
    assert f"of which {fit.exploded:,} exploded" in str(fit)
    assert fit.table.loc["k", "median"] == pytest.approx(1, abs=0.15)


@pytest.mark.thorough
def test_abc_raises_the_limit_on_firings_to_reach_the_data():
    model, data = rxn.parse("param k = 1; species X; 0 -> X @ k"), pandas.DataFrame({"time": [1], "y": [50]})
    options = {"noise": {"y": "normal(X / 1000, 5)"}, "estimator": "abc", "method": "direct", "draws": 30, "seed": 1}
    options |= {"summary": lambda data: round(data["y"].iloc[0] / 10), "threads": 1}
    fit = quietly(model, data, {"k": "loguniform(1, 1e5)"}, **options)
    assert fit.table.loc["k", "median"] == pytest.approx(50_000, abs=5000)


@pytest.mark.thorough
def test_abc_warns_of_data_that_are_out_of_reach():
    data = pandas.DataFrame({"time": [1], "X": [60]})
    fit = quietly(BIRTH, data, {"k": "uniform(0, 2)"}, estimator="abc", draws=40, seed=1, threads=1)
    assert any("no simulation came near the data in 1 of 1" in each.message for each in fit.warnings)


def test_ctrl_c_keeps_the_draws_and_resuming_gives_those_of_one_go(short, folder):
    def interrupt(fraction):
        if fraction > 0.6:
            raise KeyboardInterrupt

    options = {"estimator": "particle", "particles": 64, "chains": 2, "draws": 100, "output": "fit.nc"}
    part = quietly(BIRTH, COUNTS, PRIOR, seed=1, threads=2, progress=interrupt, resume=True, **options)
    assert not part.is_complete
    assert part.posterior.equals(short.posterior.isel(draw=slice(50)))
    whole = quietly(BIRTH, COUNTS, PRIOR, resume=True, **options)
    assert whole.posterior.equals(short.posterior)
    assert (whole.is_complete, whole.proposals) == (True, short.proposals)
    with pytest.raises(rxn.UsageError, match="differs in its data"):
        quietly(BIRTH, COUNTS.assign(X=[2, 7, 13]), PRIOR, resume=True, **options)


@pytest.mark.thorough
def test_other_processes_give_the_same_draws(short):
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        options = {"estimator": "particle", "particles": 64, "chains": 2, "draws": 100}
        assert quietly(BIRTH, COUNTS, PRIOR, seed=1, executor=pool, **options).posterior.equals(short.posterior)
        here, there = (
            quietly(BIRTH, COUNTS, PRIOR, estimator="abc", draws=50, seed=1, executor=e) for e in (None, pool)
        )
    assert here.posterior.equals(there.posterior)


def test_the_file_has_the_groups_of_arviz_and_a_version(short, folder):
    short.save("fit.nc")
    with xarray.open_dataset("fit.nc", group="posterior") as posterior:
        assert posterior.equals(short.posterior)
        assert posterior.attrs["rxn_fit_format"] == 1
    again = rxn.Fit.load("fit.nc")
    assert str(again) == str(short)
    assert again.predict(draws=20).equals(short.predict(draws=20))
    xarray.Dataset(attrs={"rxn_fit_format": 2}).to_netcdf("later.nc", engine="h5netcdf")
    with pytest.raises(rxn.Error, match="format version 2"):
        rxn.Fit.load("later.nc")


@pytest.mark.thorough
def test_the_command(folder):
    (folder / "birth.rxn").write_text("param k = 1, dose = 1; species X; 0 -> X @ k * dose")
    (folder / "counts.csv").write_text("time,dose,y\n1,1,3.2\n2,1,5.9\n1,2,6.4\n2,2,11.7\n")
    arguments = ["fit", "birth.rxn", "counts.csv", "--prior", "k=loguniform(0.1, 100)", "--noise", "y=normal(X, 1)"]
    printed = command(
        "rxn", *arguments, "--seed", "1", "--draws", "50", "--chains", "2", "-o", "fit.nc", "--plot", "fit.png"
    )
    fit = rxn.Fit.load("fit.nc")
    assert str(fit) in printed.stdout
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert fit.predict([2])["X"].mean("draw").sel(dose=2).item() == pytest.approx(12, abs=2)
    command("rxn", *arguments, "--draws", "100", "--chains", "2", "-o", "fit.nc", "--resume")
    assert rxn.Fit.load("fit.nc").posterior.isel(draw=slice(50)).equals(fit.posterior)


@pytest.mark.parametrize(
    ("priors", "options", "message"),
    [
        ({}, {}, "priors maps"),
        ({"kk": "uniform(0, 1)"}, {}, "did you mean 'k'"),
        ({"k": "1"}, {}, "must be a distribution"),
        ({"k": "2 * uniform(0, 1)"}, {}, "must be a distribution"),
        ({"k": "loguniform(0, 1)"}, {}, "0 < a <= b"),
        ({"k": "uniform(1, 1)"}, {}, "allows one value"),
        ({"k": "uniform(0.01, 10 [1/min])"}, {}, "0.01 needs a unit too"),
        ({"k": "uniform(0, X)"}, {}, "must be a number"),
        (PRIOR, {"set": {"k": 1}}, "has a prior and is set"),
        (PRIOR, {"estimator": "fps"}, "did you mean 'fsp'"),
        (PRIOR, {"estimator": "fsp", "summary": len}, "belongs to the estimator 'abc'"),
        (PRIOR, {"output": "fit.csv"}, "must end in .nc"),
        ({"k": "uniform(-2, -1)"}, {"estimator": "abc", "draws": 10}, "negative"),
    ],
)
def test_bad_arguments_are_refused_by_name(priors, options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.fit(BIRTH, COUNTS, priors, **options)
