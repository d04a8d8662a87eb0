import io

import numpy as np
import pytest
from support import command, every_exact_sampler, simulator

import rxn
from rxn.runtime.simulator import compiled_model
from rxn.runtime.streaming.firings import stream_firings

TEXT = """param k = 1; species A = 30, B, C, n, D
make: 0 -> A @ 20; `=pair, up`: 2 A -> B @ 0.02; twin: 2 A -> C @ 0.01; decay: B => 0 @ k * sqrt(B)
pulse: 0 => n @ 3 + 3 * sin(time); slow: C -> D @ 1 after 0.5; observe half = A / 2"""
CHANGES = {"make": (1, 0, 0, 0), "=pair, up": (-2, 1, 0, 0), "twin": (-2, 0, 1, 0), "decay": (0, -1, 0, 0)}
CHANGES |= {"pulse": (0, 0, 0, 1), "slow": (0, 0, -1, 0)}
COUNTS = ["A", "B", "C", "n"]


def firings(sim, path, **options):
    stream_firings(compiled_model(sim).ensemble(**options), path)
    return rxn.open(path)


@pytest.mark.quick_cases(1)
@every_exact_sampler
def test_the_log_is_the_run_that_the_seed_gives(sampler, folder):
    sim, options = sampler.compile(TEXT), {"until": 100, "runs": 2, "seed": 4, "record": [*COUNTS, "half", "k"]}
    log, plain = firings(sim, folder / "f.parquet", **options), sim.run(points=300, **options)
    assert log.sizes["firing"] == log.attrs["firings"]
    assert (log["half"] == log["A"] / 2).all() and (log["k"] == 1).all()
    for run in range(2):
        one = log.isel(firing=log["run"].values == run)
        states = np.array([[30, 0, 0, 0], *one[COUNTS].to_array().values.T])
        assert (np.diff(states, axis=0) == [CHANGES[name] for name in one["reaction"].values]).all()
        before = np.searchsorted(one["time"], plain["time"], side="right")
        assert (states[before] == plain[COUNTS].sel(run=run).to_array().values.T).all()


@pytest.mark.thorough
@pytest.mark.parametrize("method", [m.name for m in rxn.methods() if m.exact and m.spatial])
def test_in_space(method, folder):
    sim = simulator("space lattice 4 x 3; species A = 50; diffuse A @ 1; A -> 0 @ 0.5", method)
    log, plain = firings(sim, folder / "f.csv", until=3, seed=1, record=[]), sim.run(until=3, seed=1)
    assert log.sizes["firing"] == plain.attrs["firings"]
    assert set(log["reaction"].values) == {"A -> 0", "diffusion of A"}
    deaths = np.searchsorted(log["time"][log["reaction"] == "A -> 0"], plain["time"])
    assert (plain["A"][0].sum(["x", "y"]) == 50 - deaths).all()


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", [".csv", ".nc", ".parquet"])
def test_more_firings_than_the_buffer_holds_and_none_at_all(suffix, folder):
    sim = simulator("param k = 1; species X; `=a,b`: 0 -> X @ k; when X == 5: X = 105")
    log = firings(sim, folder / f"f{suffix}", until=70_000, seed=1)
    assert (log["X"] == np.r_[1:5, 105 : 101 + log.sizes["firing"]]).all() and log.sizes["firing"] > 2**16
    assert set(log["reaction"].values) == {"=a,b"} and (np.diff(log["time"]) > 0).all()
    assert firings(sim, folder / f"f{suffix}", until=1, set={"k": 0}).sizes["firing"] == 0


def test_an_approximate_method_is_refused_by_name():
    with pytest.raises(rxn.Error, match="'tau' is approximate"):
        stream_firings(compiled_model(simulator("species X; 0 -> X @ 1", "tau")).ensemble(until=1), io.BytesIO())


def test_the_command(folder):
    (folder / "m.rxn").write_text("species X = 2; X -> 0 @ 1; X -> 0 @ 0; simulate until 100")
    rows = [line.split(",") for line in command("rxn", "run", "--every-firing").stdout.splitlines()]
    assert [row[2:] for row in rows] == [["reaction", "X"], ["X -> 0 #1", "1"], ["X -> 0 #1", "0"]]
    assert "does not go with --summary" in command("rxn", "run", "--every-firing", "--summary", status=2).stderr


def test_python_gets_every_firing():
    model = rxn.parse("param b = uniform(1, 9); species P; make: 0 -> (geometric(b)) P @ 2; lose: P -> 0 @ 1")
    sim, options = rxn.compile(model), {"until": 5, "runs": 40, "seed": 1, "record": ["P", "b"]}
    rows, sampled = sim.run(every_firing=True, **options), sim.run(**options)
    assert list(rows) == ["run", "time", "reaction", "P", "b"] and rows.sizes == {"firing": sampled.attrs["firings"]}
    last = rows.to_pandas().groupby("run").last()
    assert last["P"].tolist() == sampled["P"][:, -1].values.tolist()
    assert last["b"].tolist() == sampled["b"][:, -1].values.tolist()
    assert sim.run(0, every_firing=True).sizes == {"firing": 0}
    with pytest.raises(rxn.UsageError, match="does not go with keep_state"):
        sim.run(1, every_firing=True, keep_state=True)
