"""What a coarse lattice or an unclear model does to a membrane: it is right all the same, or there is a warning."""

from math import pi
from pathlib import Path

import numpy as np
import pytest
from meshes import write_mesh
from support import simulator

import rxn
from rxn.compiler import pipeline
from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.simplices import components

BALL = "space lattice 14 x 14 x 14; region a = (x - 7)^2 + (y - 7)^2 + (z - 7)^2 < {}^2; membrane m around a"
HALVES = "space lattice 4; region a = x < 2; region b = not a; membrane m between a and b; species A, R on m"
THROUGH_CENTRES = "space lattice 13 x 13; let r2 = (x - 6.5)^2 + (y - 6.5)^2; region a = r2 < 25; region b = r2 > {}"
NEIGHBOURS = """space lattice 6; region a = x < 2; region b = x > 2 and x < 4; membrane m around a
membrane n around b; species A"""


def warnings_of(model):
    return [warning.message for warning in pipeline.plan(model, "auto", {}).plan.space.warnings]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"{BALL.format(2)}; species R on m", ["area of 'm' is 7% too large"]),
        (f"{BALL.format(5)}; species R on m", []),
        (f"{BALL.format(5)}; species A, R on m; R -> A @ 1", ["inner side of 'm' is 5% too large"]),
        (f"{BALL.format(6)}; species A; diffuse A @ 1 across m", []),
        (f"{HALVES.replace('x < 2', 'x < 2.3')}; diffuse A @ 1 across m", ["13% too small", "18% too large"]),
        (
            "space lattice 8 x 8; region a = x<4; region b = x>4 and y<3.4; membrane m between a and b; species A",
            ["area of 'm' is 12% too small"],
        ),
        (f"{THROUGH_CENTRES.format(27)}; membrane m between a and b; species A", ["thin gap"]),
        (f"{HALVES}; diffuse A @ 1; A -> R @ 1", ["adsorbs up to 50% too fast"]),
        (f"{HALVES}; diffuse A @ 10; A -> R @ 1", []),
        (f"{HALVES}; region all = 1; R -> A @ 1 in all", ["'all' is on both sides"]),
        (f"{HALVES}; region far = x > 3; diffuse R @ 1 in far", ["this diffusion has no effect"]),
        (f"{NEIGHBOURS}; diffuse A @ 1 across n", ["'n' lies partly against 'm'"]),
        (f"{NEIGHBOURS}; region c = x > 4; diffuse A @ 1 across n in c", []),
        (f"{NEIGHBOURS}; membrane junction between a and b; diffuse A @ 1 across junction", []),
    ],
)
def test_what_would_be_wrong_gets_a_warning(text, expected):
    found = warnings_of(rxn.parse(text))
    assert len(found) == len(expected) and all(part in message for part, message in zip(expected, found, strict=True))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["ligand_receptor", "nuclear_envelope", "min_oscillator"])
def test_the_examples_are_resolved(name):
    assert not warnings_of(rxn.load(Path(__file__).parents[4] / "models" / f"{name}.rxn"))


@pytest.mark.parametrize("where", ["between a and b", "around a"])
def test_centres_that_lie_on_the_surface_leave_no_holes(where):
    geometry = Geometry(rxn.parse(f"{THROUGH_CENTRES.format(25)}; membrane m {where}; species A"))
    parts = components(np.transpose([geometry.bulk.sources, geometry.bulk.targets]), len(geometry.bulk))
    assert ((parts == parts[geometry.regions["a"]][0]) == geometry.regions["a"]).all()
    assert geometry.patches.area("m", "b") == pytest.approx(10 * pi, rel=0.01)


def test_two_permeabilities_for_one_patch_are_refused():
    with pytest.raises(rxn.ModelError, match="already crosses"):
        warnings_of(rxn.parse(f"{HALVES}; diffuse A @ 1 across m; diffuse A @ 2 across m in b"))


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore:.*too (slow|fast)")
@pytest.mark.parametrize("grid", [4, 16, "mesh"])
def test_a_permeability_is_in_series_with_slow_diffusion_at_any_spacing(grid, tmp_path):
    """A is made at the left, and lost at the right. The same flux meets the membrane and the medium on both sides."""
    if grid == "mesh":
        space = write_mesh(tmp_path / "m.msh", 8, 2, is_round=False) + "; let s = x + 1"
    else:
        space = f"space lattice {grid} x {grid}, spacing 2 / {grid}; let s = x"
    text = f"""{space}; region a = s < 1; region b = not a; membrane m between a and b; param P = 1
    region first = s < 0.5; region last = s > 1.5; region near = a and not first; region far = b and not last
    species A; diffuse A @ 0.1 in a; diffuse A @ 0.2 in b; diffuse A @ P across m
    0 -> A @ 2 in first; A -> 0 @ 1 in last; observe drop = sum(A in near) - sum(A in far)"""
    data = simulator(text, "ode").run(500, points=2, set={"P": 2})
    assert data["drop"][0, -1] == pytest.approx(0.25 / 0.1 + 1 / 2 + 0.25 / 0.2, rel=0.01 if grid == "mesh" else 1e-4)
