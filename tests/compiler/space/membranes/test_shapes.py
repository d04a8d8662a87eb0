"""The areas of membranes, and the decay rates of diffusion along them, against closed forms."""

from math import pi

import numpy as np
import pytest
from meshes import write_mesh
from scipy import sparse

import rxn
from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.membranes.patches import OUTER
from rxn.compiler.space.simplices import components

AROUND, BETWEEN = "membrane m around a", "region b = not a; membrane m between a and b"
CUBE, SQUARE = "space lattice 10 x 10 x 10", "space lattice 24 x 24"
BALL = "space lattice 24 x 24 x 24; region a = (x - {0})^2 + (y - {0})^2 + (z - {0})^2 <= 100"
DISC = "(x - 12)^2 + (y - 12)^2 < 100"
ROD = "space lattice 20 x 12 x 12, boundary {}; region a = (y - 6)^2 + (z - 6)^2 < 25"
DOME = "space lattice 20 x 20 x 10; region a = (x - 10)^2 + (y - 10)^2 + z^2 < 64"
TORUS = "space lattice 30 x 30 x 10; region a = (sqrt((x - 15)^2 + (y - 15)^2) - 9)^2 + (z - 5)^2 < 16"
SHAPES = {  # the area, the slowest rate at D = 1 if it is known, and the tolerance
    "ball": (f"{BALL.format(12)}; {AROUND}", 400 * pi, 2 / 100, 0.005),
    "ball through centres": (f"{BALL.format(12.5)}; {AROUND}", 400 * pi, 2 / 100, 0.005),
    "whole space": (f"space lattice 8 x 6 x 4, spacing 0.5; region a = 1; {AROUND}", 52, None, 1e-6),
    "one layer": (f"space lattice 8 x 6 x 1; region a = 1; {AROUND}", 124, None, 1e-6),
    "box": (f"{CUBE}; region a = max(abs(x - 5), abs(y - 5), abs(z - 5)) < 3.3; {AROUND}", 24 * 3.3**2, None, 1e-6),
    "step": (f"{CUBE}; region a = z < 3 or (x < 5 and z < 4); {AROUND}", 350, None, 1e-6),
    "octahedron": (f"{CUBE}; region a = abs(x-5) + abs(y-5) + abs(z-5) < 4.2; {AROUND}", 48**0.5 * 4.2**2, None, 1e-6),
    "plane": (f"{CUBE}; region a = x < 7.3; {BETWEEN}", 100, pi**2 / 100, 0.01),
    "oblique plane": (f"{CUBE}; region a = x + 0.5 * y + 0.2 * z < 8.5; {BETWEEN}", 100 * 1.29**0.5, None, 0.02),
    "rod with ends": (f"{ROD.format('absorb')}; {AROUND}", 250 * pi, None, 0.01),
    "endless rod": (f"{ROD.format('periodic')}; {AROUND}", 200 * pi, 1 / 25, 0.015),
    "dome with floor": (f"{DOME}; {AROUND}", 192 * pi, None, 0.015),
    "dome": (f"{DOME}; {BETWEEN}", 128 * pi, 2 / 64, 0.01),
    "torus": (f"{TORUS}; {AROUND}", 144 * pi**2, None, 0.01),
    "circle": (f"{SQUARE}; region a = {DISC}; {AROUND}", 20 * pi, 1 / 100, 0.005),
    "walled": (f"{SQUARE}; region a = 1; wall not ({DISC}); {AROUND}", 20 * pi, 1 / 100, 0.005),
    "nested": (f"{SQUARE}; region a = {DISC}; region b = 1; membrane m between a and b", 20 * pi, 1 / 100, 0.005),
    "nesting": (f"{SQUARE}; region a = {DISC}; region b = 1; membrane m between b and a", 20 * pi, 1 / 100, 0.005),
    "periodic strip": (f"{SQUARE}, boundary periodic; region a = x < 5.3; {AROUND}", 48, None, 1e-6),
    "interval": (f"space lattice 24, spacing 0.1; region a = x < 0.53; {AROUND}", 2, None, 1e-6),
}


def geometry_of(text):
    return Geometry(rxn.parse(f"{text}; species R on m; diffuse R @ 1"))


def slowest_rate(geometry):
    """The decay rate of the first mode on the patches, from the jump rates of the voxel graph."""
    voxels, first = geometry.voxels, len(geometry.bulk)
    jumps = sparse.csr_array((voxels.rates, voxels.targets, voxels.starts))[first:, first : len(voxels)]
    roots = sparse.diags_array(voxels.volumes[first:] ** 0.5)
    symmetric = roots @ (sparse.diags_array(voxels.exits[first:]) - jumps) @ roots.power(-1)
    assert abs(symmetric - symmetric.T).max() < 1e-9 * symmetric.max()
    return max(sparse.linalg.eigsh(symmetric.tocsc(), 2, sigma=-1e-3, v0=np.cos(np.arange(jumps.shape[0])))[0])


@pytest.mark.quick_cases("ball", "box", "nesting", "periodic strip")
@pytest.mark.parametrize("shape", SHAPES)
def test_a_lattice_gives_the_true_area_and_rate_of_diffusion(shape):
    text, area, rate, tolerance = SHAPES[shape]
    geometry = geometry_of(text)
    assert geometry.patches.area("m") == pytest.approx(area, rel=tolerance)
    assert rate is None or slowest_rate(geometry) == pytest.approx(rate, rel=tolerance)
    assert geometry.voxels.exits[len(geometry.bulk) :].max() < 6 / geometry.spacing**2  # no patch is stiff


def test_the_outside_of_a_region_is_on_the_outer_side_even_at_its_tips():
    tips = "region a = abs(x - 4.5) + abs(y - 4.5) + 2 * abs(z - 4.5) <= 3; region b = not a"
    patches = geometry_of(f"{CUBE}; {tips}; {AROUND}").patches
    assert patches.side("m", "b") == OUTER and patches.contains("b").all()


def test_a_region_takes_its_true_share_of_a_membrane():
    patches = geometry_of(f"{BALL.format(12)}; region cap = z > 19; {AROUND}").patches
    assert patches.area("m", "cap") == pytest.approx(2 * pi * 10 * 3, rel=0.04)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("axes", "side", "area", "rate"), [(2, 12, 4 * pi, 1 / 4), (3, 8, 16 * pi, 2 / 4)])
def test_a_meshed_circle_or_sphere_has_its_rate_of_diffusion(tmp_path, axes, side, area, rate):
    geometry = geometry_of(f"{write_mesh(tmp_path / 'm.msh', side, axes, 2)}; membrane m around rim")
    assert geometry.patches.area("m") == pytest.approx(area, rel=0.02)
    assert slowest_rate(geometry) == pytest.approx(rate, rel=0.03)


@pytest.mark.parametrize("where", ["around core", "between core and shell", "around envelope"])
def test_no_jump_crosses_a_membrane_in_a_mesh(tmp_path, where):
    geometry = geometry_of(f"{write_mesh(tmp_path / 'm.msh', 8, 2)}; membrane m {where}")
    parts = components(np.transpose([geometry.bulk.sources, geometry.bulk.targets]), len(geometry.bulk))
    assert ((parts == parts[geometry.regions["core"]][0]) == geometry.regions["core"]).all()
    assert geometry.regions["core"][geometry.patches.voxels[0]].all()


def test_a_surface_that_a_mesh_does_not_follow_gets_a_warning(tmp_path):
    space = write_mesh(tmp_path / "m.msh", 16, 2, is_round=False)
    (warning,) = geometry_of(f"{space}; region a = (x - 0.1)^2 + y^2 < 0.5; {AROUND}").mesh_warnings
    assert "jagged" in warning.message
    assert not geometry_of(f"{space}; region a = x < 0; {AROUND}").mesh_warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SQUARE}; region a = x < 3; region b = x > 9; membrane m between a and b", "no voxel of 'a' is next to one"),
        (f"{SQUARE}, boundary periodic; region a = 1; {AROUND}", "'m' is empty"),
        (f"{SQUARE}; region a = x < 9; region b = x > 3; membrane m between a and b", "overlap"),
    ],
)
def test_a_membrane_that_lies_nowhere_is_refused(text, message):
    with pytest.raises(rxn.ModelError, match=message):
        geometry_of(text)
