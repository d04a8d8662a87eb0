import io
import signal
import zlib
from contextlib import suppress

import h5py
import numpy as np
import pandas
import pytest
import xarray
from support import simulator

import rxn
from rxn.runtime.simulator import compiled_model
from rxn.runtime.storage.csv import write_csv
from rxn.runtime.storage.layout import tables_of
from rxn.runtime.storage.store import SUFFIXES, store, store_in
from rxn.runtime.storage.tables import run_tables

AWKWARD = ["<script>", "=1+1", "a,b", "a/b", "a%2Fb", "a.b", "a", ".", "'q", 'say "x"', "x", "run", "NFκB"]
NAMES = f"""param k = 1; species {", ".join(f"`{name}` = 3" for name in AWKWARD)}
`a/b` -> `=1+1` @ k; observe third = `a/b` / 3; stop when `a/b` == 0; simulate until 2, points 4, runs 6"""
LATTICE = """space lattice 3 x 2, spacing 0.5; region `left half` = x < 1; species A = 30; diffuse A @ 1
simulate until 1, points 3, runs 2"""
BODIES = """space lattice 5 x 4; species A = 30; diffuse A @ 1; simulate until 1, points 3, runs 2
body Drop radius 0.6, diffusion 1 { species fat = 5; fat -> 0 @ 1 }
place 2 Drop"""


def swept(make):
    parts = [make(seed=1, set={"k": k}) for k in (2.0, 0.5, 1.0)]
    return xarray.concat(parts, pandas.Index([2.0, 0.5, 1.0], name="k"))


RESULTS = {
    "runs": lambda: simulator(NAMES).run(seed=2**64 - 1),
    "one point": lambda: simulator(NAMES).run(seed=1, runs=1, points=1),
    "one time again": lambda: simulator(NAMES).run(seed=1, until=0, record=["a"]),
    "summary": lambda: simulator(NAMES).summary(seed=1),
    "sweep": lambda: swept(simulator(NAMES).run),
    "swept summary": lambda: swept(simulator(NAMES).summary),
    "lattice": lambda: simulator(LATTICE).run(seed=1),
    "bodies": lambda: simulator(BODIES).run(seed=1),
    "summary of bodies": lambda: simulator(BODIES).summary(seed=1),
    "bodies alone": lambda: simulator(BODIES).run(seed=1, record="body"),
    "lattice summary": lambda: simulator(LATTICE).summary(seed=1),
}


@pytest.mark.quick_cases(21)
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_reads_back_exactly(folder, kind, suffix):
    data = RESULTS[kind]()
    store(data, folder / f"r{suffix}")
    found = rxn.open(f"r{suffix}")
    if suffix == ".csv":
        data = data.reset_coords(drop=True).drop_attrs()
        data = data.drop_dims(set(data.dims) - {dim for v in data.values() for dim in v.dims})
        data = data.sel(stat=["mean", "sd"]) if "stat" in data.dims else data
    else:
        assert found.attrs.pop("rxn_format_version") == 1
    xarray.testing.assert_identical(found, data)
    assert [(name, v.dtype) for name, v in found.items()] == [(name, v.dtype) for name, v in data.items()]


@pytest.mark.parametrize("text", [NAMES, LATTICE, BODIES])
def test_a_dataset_gives_the_csv_of_a_stream(folder, text):
    ensemble = compiled_model(simulator(text)).ensemble(seed=1)
    with open("streamed", "wb") as streamed, open("whole", "wb") as whole, ensemble.running() as batches:
        write_csv(streamed, (table for batch in batches for table in run_tables(batch, ensemble)))
        write_csv(whole, tables_of(simulator(text).run(seed=1)))
    assert (folder / "streamed").read_text() == (folder / "whole").read_text()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_some_names_alone(folder, suffix):
    store(data := RESULTS["runs"](), folder / f"r{suffix}")
    assert rxn.open(f"r{suffix}", record=["a.b", "a/b"]).equals(data[["a.b", "a/b"]])
    with pytest.raises(rxn.Error, match="does not hold 'thirds'"):
        rxn.open(f"r{suffix}", record="thirds")


def test_other_programs_see_plain_names(folder):
    for suffix in SUFFIXES:
        store(RESULTS["runs"](), folder / f"r{suffix}")
    assert list(pandas.read_parquet("r.parquet"))[:-2] == ["run_", "time", *AWKWARD]
    assert list(pandas.read_csv("r.csv"))[2:6] == ["<script>", "'=1+1", "a,b", "a/b"]
    assert [v.long_name for v in xarray.open_dataset("r.nc").data_vars.values()][:-2] == AWKWARD


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_is_an_error(folder, suffix):
    store(RESULTS["runs"](), path := folder / f"r{suffix}")
    whole = path.read_bytes()
    cut = whole.rindex(b",") if suffix == ".csv" else -2  # a CSV file that lacks only its last line end opens
    for content in (b"", whole[:cut], whole[: len(whole) // 2], zlib.compress(whole)):
        path.write_bytes(content)
        with pytest.raises(rxn.Error, match="is damaged"):
            rxn.open(path)


def test_rows_out_of_order_are_not_misread(folder):
    store(RESULTS["runs"](), path := folder / "r.csv")
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join([*lines[:-2], lines[-1], lines[-2]]))
    with pytest.raises(rxn.Error, match="not in the order"):
        rxn.open(path)


def test_a_later_format_and_a_foreign_file_are_refused(folder):
    store(RESULTS["runs"](), folder / "r.nc")
    with h5py.File("r.nc", "r+") as file:
        file.attrs["rxn_format_version"] = 99
    with pytest.raises(rxn.Error, match="format version 99"):
        rxn.open("r.nc")
    pandas.DataFrame({"time": np.arange(3)}).to_parquet("r.parquet")
    with pytest.raises(rxn.Error, match="not written by rxn"):
        rxn.open("r.parquet")


@pytest.mark.parametrize("suffix", [".nc", ".parquet"])
def test_ctrl_c_is_not_lost_inside_a_library(suffix):
    class Interrupted(io.BytesIO):
        def write(self, data):
            with suppress(KeyboardInterrupt):  # as happens in a finaliser
                signal.raise_signal(signal.SIGINT)
            return super().write(data)

    with pytest.raises(KeyboardInterrupt):
        store_in(Interrupted(), suffix, RESULTS["runs"](), None)
