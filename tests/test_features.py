"""Each method supports all the features that it accepts, alone and together. The docs' table says which those are."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
from support import ROOT, has_mean

import rxn
from rxn.compiler.methods.choice import obstacle
from rxn.compiler.methods.registry import METHODS
from rxn.runtime.simulator import compile_model


class Feature(NamedTuple):
    text: str
    means: dict = {}  # noqa: RUF012
    """Of totals at time 1, for each unit of the parameter `size`."""


# Each reaction is of first order, so that its mean is the same in any space.
COMMON = Feature(
    """param size = 1, k = 60 [1/min]; species G = 200 * size
    species U = 200 * size, H, T, E; U -> 0 @ k
    G => G + H @ G * hill(size, size, 2.5); G -> G + T @ 2 * time; at 0.5: E = 50 * size
    input lamp from (0.2, 0), (0.6, 2), (0.8, 1); species L; G -> G + L @ lamp""",
    {"U": 200 / math.e, "H": 100, "T": 200, "E": 50, "L": 180},
)
OPTIONAL = {
    "Delayed reactions": Feature("species D; G -> G + D @ 1 after 0.25", {"D": 150}),
    "Triggers": Feature("species W; when T > 10 and time > 0.7: W = 30 * size; stop when time > 1", {"W": 30}),
}
ALONE = {
    "time": ("0 -> X @ 1000 * exp(-time) + (if time > 1.5 and time < 1.501 then 1e6 else 0)", 2000 - 1000 / math.e**2),
    "input": ("input u from (0, 1000), (1.5, 1e6), (1.501, 0) stepwise; 0 -> X @ u", 2500),
    "event": ("param k = 1000; 0 -> X @ k; at 0.7: k = 0", 700),
    "delay": ("0 -> X @ 1000 after 1.5", 500),
    "trigger": ("0 -> X @ 1000; when time > 1.2: X = 0", 800),
}
"""Each with the mean of X at time 2."""
DIFFUSING = "diffuse U, H, T @ 0.5\n"
SPACES = {
    "Well mixed": "volume 2 [fL]",
    "Space": DIFFUSING + 'space mesh "round_cell.msh"',
    "Refined": DIFFUSING + "space lattice 4 x 4, spacing 1; region left = x < 1; refine left by 2",
    "Membranes": DIFFUSING + "space lattice 3 x 3; region left = x < 1; membrane m around left; diffuse U @ 1 across m",
    "Bodies": DIFFUSING + "space lattice 6 x 6, spacing 1; body Rock radius 0.6, diffusion 0.2; place 2 Rock",
}


def model_of(*texts):
    return rxn.parse("\n".join([COMMON.text, *texts]))


def accepts(method, *texts):
    try:
        return not obstacle(method, model_of(*texts))
    except rxn.ModelError as error:
        assert "a model with bodies cannot have delays" in str(error)
        return False


@pytest.fixture(autouse=True)
def beside_the_mesh(monkeypatch):
    monkeypatch.chdir(ROOT / "models")


@pytest.mark.quick_cases("rssa-Well mixed", "direct-Space")
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("name", [method.name for method in rxn.methods()[1:]])
def test_all_features_at_once_in_a_sweep_on_an_executor(name, space):
    method = METHODS[name]
    if not accepts(method, SPACES[space]):
        with pytest.raises(rxn.ModelError, match=r"(?s)(a space|cannot support (bodies|membranes)).*use auto"):
            compile_model(model_of(SPACES[space]), method.name, {})
        return
    features = [feature for feature in OPTIONAL.values() if accepts(method, SPACES[space], feature.text)]
    compiled = compile_model(model_of(SPACES[space], *(feature.text for feature in features)), method.name, {})
    with ThreadPoolExecutor(2) as pool:
        data = compiled.sweep({"size": [1, 2]}, until=1, points=3, runs=60, seed=1, executor=pool).isel(time=-1)
    for species, mean in (item for feature in (COMMON, *features) for item in feature.means.items()):
        totals = data[species].sum(data[species].dims[2:]).values.T / [1, 2]
        if method.name == "ode":
            assert totals == pytest.approx(mean, rel=1e-5), species
        else:
            assert has_mean(totals, mean, 0 if method.exact else 0.02 * mean), species


@pytest.mark.quick_cases("tau-delay", "cle-trigger", "ode-event")
@pytest.mark.parametrize("feature", ALONE)
@pytest.mark.parametrize("name", [method.name for method in rxn.methods()[1:]])
def test_each_feature_alone(name, feature):
    """A model gets only the parts of the driver that it needs, so one feature can hide what another lacks."""
    method, (text, mean) = METHODS[name], ALONE[feature]
    model = rxn.parse("species X; " + text + "; space lattice 1, spacing 1" * method.spatial)
    if obstacle(method, model):
        with pytest.raises(rxn.ModelError, match="cannot support"):
            compile_model(model, name, {})
        return
    finals = compile_model(model, name, {}).run(2, points=2, runs=100, seed=1)["X"].values[:, -1].ravel()
    if name == "ode":
        assert finals == pytest.approx(mean, rel=1e-5)
    else:
        assert has_mean(finals, mean, 0 if method.exact else 0.02 * mean)


def test_the_table_of_methods_is_true():
    rows = re.findall(r"(?m)^\| `([\w-]+)` \| (\w+) \|(.*)\|$", (ROOT / "docs/methods.md").read_text())
    documented = {name: (kind, [bool(cell.strip()) for cell in cells.split("|")]) for name, kind, cells in rows}
    for method in rxn.methods():
        space = SPACES["Space" if method.spatial else "Well mixed"]
        marks = [accepts(method, text) for text in SPACES.values()]
        marks += [accepts(method, space, feature.text) for feature in OPTIONAL.values()]
        assert documented[method.name] == ("exact" if method.exact else "approximate", marks)
