import io

import numpy as np
import pandas
import pytest
from PIL import Image
from support import command, simulator

import rxn
from rxn.runtime.plots.discs import Discs
from rxn.runtime.simulator import compiled_model
from rxn.runtime.storage.store import fetch, store

MODEL = """
space lattice 6 x 5, boundary periodic
species A = 32 per voxel; diffuse A @ 1
body Cell radius 1, diffusion 1 { species kind = 2, age; 0 => age @ 8; when age == 3: become Husk }
body Husk radius 0.5 { species age; 0 => age @ 8; when age == 6: vanish }
place 2 Cell
observe cells = Cell
simulate until 2, points 5
"""


@pytest.fixture(scope="module")
def data():
    return simulator(MODEL).run(runs=3, seed=1)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "cells.rxn").write_text(MODEL)
    return tmp_path / "cells.rxn"


def test_a_result_has_each_body_over_time(data):
    assert list(data) == ["A", "cells", *(f"body.{name}" for name in ("kind_", "exists", "x", "y", "kind", "age"))]
    assert data["body.x"].dims == ("run", "time", "body")
    assert [data[f"body.{name}"].dtype.kind for name in ("kind_", "exists", "x", "age")] == list("iifi")
    is_cell, exists = data["kind"][data["body.kind_"]].values == "Cell", data["body.exists"].values == 1
    assert is_cell[:, 0].all()
    assert (~is_cell & exists).any()
    assert not exists[:, -1].any()
    assert (data["cells"] == is_cell.sum(axis=-1)).all()
    assert (data["body.kind"] == 2 * is_cell).all()
    assert ((data["body.age"] >= 3) == (~is_cell & exists)).all()


def test_any_features_can_be_recorded_and_summarised(data):
    sim, names = simulator(MODEL), ["body.age", "cells", "body.y", "A"]
    assert sim.run(runs=3, seed=1, record=names).equals(data[names].assign_coords(data.coords))
    assert list(sim.run(record="body")) == list(data)[2:]
    means = sim.summary(runs=3, seed=1).sel(stat="mean")
    assert all(np.allclose(means[name], data[name].mean("run")) for name in data)
    with pytest.raises(rxn.ModelError, match=r"did you mean 'body\.age'"):
        sim.run(record=["age"])


@pytest.mark.parametrize("suffix", [".nc", ".parquet"])
def test_stored_bodies_read_back(data, tmp_path, suffix):
    store(data, tmp_path / f"cells{suffix}")
    with fetch(tmp_path / f"cells{suffix}") as stored:
        assert stored.equals(data)


@pytest.mark.thorough
def test_csv_has_a_column_for_each_body_and_an_animation_draws_them(data, path):
    done = command("rxn", "run", path, "--runs", 3, "--seed", 1, "--plot", path.with_suffix(".gif"))
    table = pandas.read_csv(io.StringIO(done.stdout))
    assert (table["A"] == data["A"].values.ravel()).all()
    assert table["body.x[1]"].values[::30] == pytest.approx(data["body.x"][:, :, 1].values.ravel())
    with Image.open(path.with_suffix(".gif")) as film:
        husks = []
        for frame in range(film.n_frames):
            film.seek(frame)
            husks.append((abs(np.array(film.convert("RGB")) - [255, 99, 71]).sum(axis=-1) < 20).sum())
    shown = (data["body.kind_"] * data["body.exists"])[0].sum("body").values
    assert shown.any()
    assert ((np.array(husks) > husks[0] + 100) == (shown > 0)).all()


def test_maps_divide_by_the_volume_that_bodies_leave_free(data):
    plan = compiled_model(simulator(MODEL)).program.plan
    for run in range(3):
        features = dict(enumerate(data[f"body.{name}"].values[run] for name in ("kind_", "exists", "x", "y")))
        shares = Discs(plan.bodies, plan.space.geometry, features).free_shares(0)
        assert (data["A"].values[run, 0].ravel() == 32 * shares).all()


@pytest.mark.thorough
def test_summaries_go_to_a_plot_and_to_paraview(path):
    import meshio

    options = "--runs", 2, "--summary", "-o", path.with_suffix(".vtu"), "--plot", path.with_suffix(".svg")
    command("rxn", "run", path, *options)
    assert list(meshio.read(path.with_suffix(".vtu")).cell_data) == ["A", "A/volume"]
    assert "Husk" in path.with_suffix(".svg").read_text()
