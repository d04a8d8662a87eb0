import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import ROOT, command, simulator

import rxn
from rxn.compiler.methods.choice import choose
from rxn.compiler.pipeline import generate
from rxn.runtime.simulator import compiled_model


def write_mesh(name, side, axes):
    """A unit square or cube, with its points shaken so that cells are obtuse and unequal."""
    points = np.indices([side + 1] * axes).reshape(axes, -1).T / side
    points += np.random.default_rng(1).uniform(-0.3, 0.3, points.shape) / side * ((points > 0) & (points < 1))
    cells = Delaunay(points).simplices
    cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]
    padded = np.pad(points, [(0, 0), (0, 3 - axes)])
    meshio.Mesh(padded, [("triangle" if axes == 2 else "tetra", cells)]).write(name)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("axes", "sides"), [(2, (4, 8, 16)), (3, (2, 4, 7))])
@pytest.mark.filterwarnings("ignore:.*diffusion on box.vtu")  # the coarsest mesh is rightly warned of
def test_a_profile_converges_as_the_mesh_is_refined(folder, axes, sides):
    errors = []
    for side in sides:
        write_mesh("box.vtu", side, axes)
        text = 'space mesh "box.vtu"; species A = voxel_volume * (1 + cos(pi * x)) per voxel; diffuse A @ 1'
        compiled = rxn.compile(rxn.parse(text), "ode", rtol=1e-5)
        assert compiled_model(compiled).program.plan.space.geometry.voxels.rates.min() >= 0
        data = compiled.run(0.1, points=2).isel(run=0, time=-1)
        exact = 1 + np.cos(np.pi * data["x"]) * np.exp(-(np.pi**2) * 0.1)
        errors.append(float(abs(data["A"] - exact * data["voxel_volume"]).sum()))
    assert errors[2] < errors[1] / 1.8 < errors[0] / 1.8**2
    assert errors[2] < 0.01


@pytest.mark.thorough
def test_a_mesh_names_its_regions_and_travels_in_the_compiled_file(folder):
    rxn.compile(ROOT / "models/nuclear_import.rxn").save("cell.rxnc")
    data = rxn.Simulator.load("cell.rxnc").run(5, points=2, runs=2, seed=1)
    radius = np.hypot(data["x"], data["y"])
    assert (data["nucleus"] == (radius < 2.1)).all()
    assert radius[data["membrane"]].min() > 4.5
    assert data["Bound"].where(~data["nucleus"]).sum() == 0 < data["Bound"].sum()


def test_units_in_space():
    text = """space lattice 2 x 2 x 2, spacing 500 [nm]; species A = 1 [uM], B
        diffuse A @ 1e-12 [m^2/s]; 2 A -> B @ 1e6 [1/(M*s)]"""
    total = simulator(text, "ode").run(1, points=2)["A"].sum(["x", "y", "z"])[0].values
    assert total == pytest.approx([602.214, 602.214 / 3], rel=1e-5)


@pytest.mark.thorough
def test_the_code_does_not_grow_with_the_voxels():
    text = "const L = 1; space lattice L x L, spacing 1; species A = 1 per voxel; diffuse A @ 1; A -> 0 @ 1"
    small, large = (generate(choose(rxn.parse(text, define={"L": side}), "auto", {}), 1) for side in (200, 900))
    assert small.source.count("\n") == large.source.count("\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("space lattice 4, spacing 1; region far = x > 9; species A = 5 in far", "the region 'far' is empty"),
        ("space lattice 1000 x 1000 x 1000, spacing 1", "100,000,000"),
        ("space lattice 4, spacing 1; wall x > 0", "the walls leave no voxel"),
        ("space lattice 4, spacing 0", "the spacing must be positive"),
        ('space mesh "flat.off"', "degenerate"),
        ('space mesh "junk.msh"', "cannot read the mesh"),
        ('space mesh "missing.msh"', "missing.msh"),
        ("species A; diffuse A @ 1", "space"),
    ],
)
def test_a_faulty_space(folder, text, message):
    (folder / "flat.off").write_text("OFF\n4 2 0\n0 0 0\n1 0 0\n2 0 0\n0 1 0\n3 0 1 3\n3 0 1 2\n")
    (folder / "junk.msh").write_text("$MeshFormat\nnonsense")
    with pytest.raises(rxn.ModelError, match=message):
        rxn.compile(rxn.parse(text))


def test_a_well_mixed_method_refuses_a_space():
    with pytest.raises(rxn.ModelError, match=r"(?s)is for well-mixed models.*--well-mixed"):
        rxn.compile(ROOT / "models/radial.rxn", "direct")


@pytest.mark.thorough
def test_vtk_holds_the_counts(folder):
    model = ROOT / "models/nuclear_import.rxn"
    command("rxn", "run", model, "--seed", 1, "--runs", 1, "--points", 3, "-o", "cell.pvd", "--plot", "cell.gif")
    expected = rxn.compile(model).run(points=3, runs=1, seed=1)["Bound"][0, -1].values
    assert (meshio.read("cell_frames/2.vtu").cell_data["Bound"][0] == expected).all()
    assert "cell_frames/2.vtu" in (folder / "cell.pvd").read_text()
    assert (folder / "cell.gif").read_bytes().startswith(b"GIF")
