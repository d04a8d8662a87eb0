import math

import pytest
from support import ROOT, has_mean, simulator

import rxn
from rxn.runtime.simulator import compile_model

pytestmark = pytest.mark.filterwarnings("error::rxn.ModelWarning")
every_example = pytest.mark.parametrize("path", sorted(ROOT.glob("models/*.rxn")), ids=lambda path: path.stem)


@every_example
def test_an_example_reads_with_no_warning_and_describes_itself(path):
    assert rxn.load(path).defaults.until > 0
    assert path.read_text().startswith(f"model {path.stem}\n# ")


@pytest.mark.quick_cases("sir")
@every_example
def test_an_example_runs_as_it_stands(path):
    model = rxn.load(path)
    data = compile_model(model, None, {}).run(runs=1, seed=1)
    assert data.attrs["firings"] > 0


@pytest.mark.thorough
def test_the_toggle_switch_settles_either_way():
    lead = simulator((ROOT / "models/toggle_switch.rxn").read_text()).run(runs=400, seed=1)["lead"][:, -1]
    assert (abs(lead) > 20).mean() > 0.95
    assert abs((lead > 0).mean() - 0.5) < 0.1


@pytest.mark.thorough
def test_the_vilar_clock_ticks_about_once_a_day():
    repressor = simulator((ROOT / "models/vilar.rxn").read_text()).run(until=1000, points=1001, seed=1)["R"][0]
    assert 35 <= ((repressor > 1000).astype(int).diff("time") == 1).sum() <= 46


@pytest.mark.thorough
def test_the_epidemic_reaches_its_final_size():
    """The share z that an outbreak infects solves z = 1 - exp(-R0 z), whatever the laws of the periods."""
    data = simulator((ROOT / "models/epidemic.rxn").read_text()).run(until=280, points=41, runs=40, seed=1)
    assert data["cases"][:, -1].median() / 10_000 == pytest.approx(0.8926, abs=0.005)
    assert (data["incidence"].sum("time") == data["cases"][:, -1]).all() and (data["exposed"] >= 0).all()


@pytest.mark.thorough
def test_growth_dilutes_the_protein_of_the_dividing_cell():
    data = simulator((ROOT / "models/dividing_cell.rxn").read_text()).run(times=[310], runs=2000, seed=1)
    assert data["V"].values == pytest.approx(2 ** (1 / 3))
    assert has_mean(data["concentration"], 0.5 * 10 / (0.005 + math.log(2) / 30))
