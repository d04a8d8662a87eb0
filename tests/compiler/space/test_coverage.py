"""Walls, regions and refinements that the grid does not resolve, and events that read the wrong total."""

import warnings

import pytest
from support import ROOT, command

import rxn
from rxn.runtime.simulator import compile_model

LINE, SQUARE = "space lattice 10, spacing 1; species A; ", "space lattice 20 x 20; species A; "
RADIUS = "let r = sqrt((x - 10)^2 + (y - 10)^2); "
MESH = f'space mesh "{(ROOT / "models/round_cell.msh").as_posix()}"; species A; '


def warnings_of(text, method="auto", **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        compile_model(rxn.parse(text), method, options)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("method", [*(m.name for m in rxn.methods() if m.spatial), "ode"])
def test_a_wall_between_two_centres(method):
    text = """space lattice 10, spacing 1; region left = x < 5; wall x > 4.9 and x < 5.1
        species A = 1000 in left; diffuse A @ 1"""
    (warning,) = warnings_of(text, method)
    assert "wall holds no voxel's centre" in warning


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINE + "region far = x > 10", "'far' is empty: it has no voxel's centre"),
        (LINE + "region far = x > 10; 0 -> A @ 1 in far", "this reaction has no effect"),
        (LINE + "region far = x > 10; diffuse A @ 1 in far", "this diffusion has no effect"),
        (LINE + "region w = x > 8; wall w; refine w by 2", "in walls, so this refinement has no effect"),
        (LINE + "region end = x > 8; wall x > 7; observe n = sum(A in end)", "all its cells are in walls"),
        (LINE + "refine bodies by 2", "no bodies"),
        (LINE + "param w = 0.1; 0 => A @ 100 * (5 - w < x < 5 + w)", "condition on coordinates here holds at no voxel"),
        (LINE + "let edge = x < 0.2 or x > 9; species B = 100 * edge per voxel", "holds at no voxel"),
        (LINE + "at 1: A = if x == 5 then 9 else A per voxel", "holds at no voxel"),
        (LINE + "wall x < 1 or abs(x - 4.93) < 1e-4", "leaks: at (4.93)"),
        (SQUARE + "wall x > 10.1 and x < 10.12 + (y > 12)", "leaks"),
        (SQUARE + "region slant = abs(x - 0.6 * y - 4) < 0.3; wall slant", "leaks"),
        (SQUARE + RADIUS + "wall 5.7 < r < 6.2", "leaks"),
        (SQUARE + RADIUS + "wall not (r < 5.7 or r > 6.2); body K radius 1; place K", "leaks"),
        ("space lattice 8 x 8, boundary periodic; wall x < 0.1 + (y > 7)", "leaks"),
        ("space lattice 9 x 9 x 9; wall 9 < (x - 4)^2 + (y - 4)^2 + (z - 4)^2 < 11", "leaks"),
        (MESH + "wall abs(x - 0.6 * y - 0.3) < 0.1", "leaks"),
        (MESH + "wall nucleus; 0 -> A @ 1 in nucleus", "this reaction has no effect"),
        (LINE + "region spot = x < 2; at 1: A = A / 2 in spot", "sum(A in spot)"),
        (LINE + "region spot = x < 2; species B; let half = B / 2; when B > 9: A = half in spot", "sum(B in spot)"),
        (LINE + "region spot = x < 2; every 1: A = 5 * volume in spot", "sum(volume in spot)"),
    ],
)
def test_a_warning(text, message):
    (warning,) = warnings_of(text)
    assert message in warning


@pytest.mark.parametrize(
    "text",
    [
        LINE + "region w = x > 8; wall w",
        LINE + "param w = 0; at 1: w = 5; 0 => A @ (x < w) + (x < time) + (x < A) + (x < 1)",
        LINE + "region end = x < 1; refine end by 4; 0 -> A @ x < 0.2",
        SQUARE + RADIUS + "wall r < 5.52",
        SQUARE + RADIUS + "wall r > 9.3 or r < 3.51",
        SQUARE + RADIUS + "wall 5.7 < r < 6.8",
        SQUARE + "wall abs(x - y) < 0.6",
        SQUARE + "wall 9 < x < 10 and abs(y - 10) > 1",
        SQUARE + "wall mod(floor(x), 4) == 0 and mod(floor(y), 4) == 0",
        "space lattice 8 x 8, boundary periodic; wall 3 < x < 5",
        "space lattice 9 x 9 x 9; wall (x - 4)^2 + (y - 4)^2 + (z - 4)^2 < 6.6",
        MESH + "wall nucleus",
        MESH + "wall abs(x - 0.3) < 0.1",  # thin, but it holds a whole row of cells
        MESH + "wall (x - 1)^2 + y^2 < 4",
        LINE + "region spot = x < 2; at 1: A = sum(A in spot) / 2 in spot",
        LINE + "region spot = x < 2; at 1: A = A / 2 per voxel in spot; at 2: A = A / 2",
        LINE + "region spot = x < 2; observe all = A; at 1: A = all / 2 in spot",
        "space lattice 2 x 2 x 2; species A; region top = z > 1; at 1: A = 1 [uM] in top",
    ],
)
def test_no_warning(text):
    assert warnings_of(text) == []


def test_a_well_mixed_run_and_the_command_warn_too(folder):
    text = LINE + "region far = x > 10; 0 -> A @ 1 in far"
    assert "no effect" in warnings_of(text, well_mixed=True)[0]
    (folder / "far.rxn").write_text(text)
    assert command("rxnc", "check", "far.rxn").stderr.count("no effect") == 1


def test_nothing_happens_in_an_empty_region():
    text = LINE + "region far = x > 10; 0 -> A @ 100 in far; diffuse A @ 1 in far; observe n = sum(A in far)"
    with pytest.warns(rxn.ModelWarning):
        assert not compile_model(rxn.parse(text), "auto", {}).run(1, seed=1).to_array().any()


@pytest.mark.parametrize("use", ["species B = 1 in far", "at 1: A = 1 in far", "body K radius 1; place K in far"])
def test_nothing_is_put_in_an_empty_region(use):
    with pytest.raises(rxn.ModelError, match="'far' is empty"):
        warnings_of(SQUARE + "region far = x > 20; " + use)
