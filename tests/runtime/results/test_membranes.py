"""Surface species in datasets, files and pictures."""

from pathlib import Path

import meshio
import numpy as np
import pandas
import pytest
from meshes import write_mesh
from PIL import Image, ImageSequence
from support import command, simulator

import rxn
from rxn.runtime.plots import stored
from rxn.runtime.plots.figures import colour_scale
from rxn.runtime.storage.store import store

CHEMISTRY = """membrane skin around cell; membrane envelope around core
species A = 300 in cell, R = 200 on skin, P = 2 per voxel on envelope; diffuse A, R @ 1 [um^2/s]
A + R -> R @ 0.01; observe density = R / area(skin); simulate until 0.2, points 3, runs 2"""
BOX = "space lattice 4 x 3 x 3, spacing 0.5; region cell = 1; region core = x < 0.5\n" + CHEMISTRY


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.rxn").write_text(BOX)
    return "m.rxn"


def test_a_dataset_has_the_position_and_the_area_of_each_patch():
    data = simulator(BOX).run(seed=1, record=["R", "density", "A", "P"])
    skin = data["patch_membrane"] == "skin"
    assert (data["R"].dims, data["A"].dims) == (("run", "time", "patch"), ("run", "time", "x", "y", "z"))
    assert data["patch_area"].where(skin).sum() == pytest.approx(16.5)
    assert (data["patch_x"].max(), data["patch_x"].where(~skin).max()) == (2, 0.5)
    assert (data["R"].where(skin).sum("patch") == 200).all() and (data["P"] == 2 * ~skin).all()
    assert data["density"].values == pytest.approx(200 / 16.5)
    assert data["A"][0, 0].sum() == 300


@pytest.mark.thorough
@pytest.mark.parametrize("options", [[], ["--summary"], ["--record", "R,density"]])
def test_every_format_reads_back_the_same(model, options):
    for suffix in ("nc", "csv", "parquet"):
        command("rxn", "run", model, "--seed", 1, "-o", f"out.{suffix}", *options)
    whole = rxn.open("out.nc")
    whole = whole.sel(stat=["mean", "sd"]) if "stat" in whole.dims else whole
    for data in (rxn.open("out.csv"), rxn.open("out.parquet")):
        data = data.sel(stat=["mean", "sd"]) if "stat" in data.dims else data
        assert data["R"].dims == whole["R"].dims and data["R"].dtype == whole["R"].dtype
        for name in (*whole, "patch_x", "patch_z", "patch_area", "patch_membrane"):
            assert (data[name].variable == whole[name].variable).all(), name


@pytest.mark.thorough
def test_csv_has_rows_for_patches_however_it_is_written(model):
    command("rxn", "run", model, "--seed", 1, "-o", "streamed.csv")
    store(simulator(BOX).run(seed=1), Path("whole.csv"))
    table = pandas.read_csv("streamed.csv")
    assert table.equals(pandas.read_csv("whole.csv"))
    assert (table.groupby(["run", "time"])["R"].sum() == 200).all()
    assert (table["A"].isna() == table["patch"].notna()).all()


@pytest.mark.thorough
@pytest.mark.parametrize("options", [[], ["--summary"]])
def test_a_sweep_carries_surface_species(model, options):
    command("rxn", "sweep", model, "--over", "R=100,200", "--seed", 1, "-o", "out.csv", *options)
    assert rxn.open("out.csv")["R"].sum("patch").values[:, 0, -1].tolist() == [100, 200]


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_vtk_has_a_polygon_for_each_patch(model, suffix):
    command("rxn", "run", model, "--seed", 1, "-o", f"out.{suffix}")
    mesh = meshio.read(f"out.{suffix}")
    counts, densities, areas = (np.concatenate(mesh.cell_data[name]).ravel() for name in ("R", "R/area", "patch_area"))
    assert np.nansum(counts) == np.nansum(densities * areas).round(6) == 200
    corners = mesh.points[np.vstack([block.data for block in mesh.cells[1:]])]
    drawn = np.linalg.norm(np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1), axis=1) / 2
    assert drawn == pytest.approx(areas[36:])


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", ["nc", "csv"])
def test_a_kymograph_shows_densities_along_the_longest_axis(model, suffix):
    command("rxn", "run", model, "--seed", 1, "-o", f"out.{suffix}")
    figure = stored.draw(rxn.open(f"out.{suffix}"), "", "kymograph", ["A", "P"], None)
    in_volume, on_surface = (panel.collections[0].get_array() for panel in figure.axes[:2])
    assert in_volume.shape == (4, 3) and in_volume[:, 0].mean() == pytest.approx(300 / 4.5)
    assert on_surface.compressed() == pytest.approx(2 / 0.25)
    assert figure.axes[1].get_xlabel() == ("time (s)" if suffix == "nc" else "time")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*too slow")
@pytest.mark.parametrize("space", ["space lattice 6", "space lattice 6 x 4", 3])
def test_membranes_are_drawn_in_any_space(model, space, tmp_path):
    space = f"{space}; region core = x < 2" if isinstance(space, str) else write_mesh("m.msh", 4, space)
    (tmp_path / model).write_text(f"{space}; region cell = 1; {CHEMISTRY}")
    command("rxn", "run", model, "--seed", 1, "--record", "A,R", "-o", "out.nc", "--plot", "out.gif")
    first, _, last = (np.array(frame.convert("RGB")) for frame in ImageSequence.Iterator(Image.open("out.gif")))
    assert (first != last).any() and (first[:, -30:] == last[:, -30:]).all()  # the last scale stays as it is
    titles = [panel.get_title("left") for panel in stored.draw(rxn.open("out.nc"), "", "map", None, None).axes]
    assert any(title.startswith("R on skin") for title in titles)


def test_one_colour_scale_holds_every_frame_but_a_point_source():
    assert [(norm.vmax, end) for norm, end in map(colour_scale, ([3, 2, 1], [1000, 2, 1], [5, 0, 0]))] == [
        (3, "neither"),
        (2, "max"),
        (5, "neither"),
    ]
