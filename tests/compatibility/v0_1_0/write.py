"""Writes everything in this folder that is not written by hand. It needs rxn 0.1.0 (commit 2e2ae94) and a C compiler.

The files stand for what users have stored, so they are never written again by a later release. All values come from
exact methods. Every path is relative, so that no file names a folder of the machine that wrote it.
"""

import copyreg
import gzip
import io
import json
import os
import pickle
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest import mock

import rxn

HERE = Path(__file__).resolve().parent
recording = runpy.run_path(HERE.parent / "recording.py")
contents, layout, plain = recording["contents"], recording["layout"], recording["plain"]

# name: the arguments of load, compile and run
MODELS = {
    "language.rxn": ({"define": {"N": 4}}, {"method": "direct"}, {}),
    "gene.rxn": ({}, {"method": "rssa", "search": "tree", "widths": {"M": 0.3}}, {}),
    "mesh.rxn": ({}, {"method": "nsm"}, {}),
    "lattice.rxn": ({}, {"method": "nsm"}, {}),
    "bodies.rxn": ({}, {"method": "nsm"}, {}),
    "sbml.xml": ({"scale": 10}, {"method": "tree"}, {"until": 2, "points": 3}),
    "network.net": ({}, {"method": "tree"}, {"until": 2, "points": 3}),
}
COMPILED = ["language.rxn", "gene.rxn", "mesh.rxn", "sbml.xml", "network.net"]
RESULTS = {
    "runs": "run gene.rxn -m direct --stats --set make=6 --define G=2",
    "summary": "run gene.rxn -m direct --summary --runs 50",
    "sweep": "sweep gene.rxn -m direct --over make=4,6 --over M=0,5 --runs 2 --points 2",
    "firings": "run gene.rxn -m direct --every-firing --runs 2 --until 0.5",
    "lattice": "run lattice.rxn --points 2",
    "mesh": "run mesh.rxn",
    "bodies": "run bodies.rxn --runs 1 --record A,inside,body",
    "names": "run language.rxn --runs 1 --points 2 --record 'NFκB,`A(b!1).B(a!1)`,T[1,2],dose'",
}
# output: the command, and the runs after which it is interrupted
JOBS = {
    "runs.csv": ("gene.rxn --runs 100 --points 3", 20),
    "runs.nc": ("gene.rxn --runs 40 --points 3 -m direct --stats", 20),
    "runs.parquet": ("gene.rxn --runs 40 --points 3 -m rssa --option search=tree --set make=6 --define G=2", 20),
    "summary.nc": ("gene.rxn --runs 2500 --points 11 -m direct --summary", 2000),
}
SEEDED = {False: "gene.rxn", True: "mesh.rxn"}


def command(line, status=0):
    name, *arguments = shlex.split(line)
    with mock.patch.object(sys, "argv", [name, *arguments]), redirect_stdout(io.TextIOWrapper(io.BytesIO())) as out:
        try:
            import_module(f"rxn.cli.{name}").main()
        except SystemExit as ended:
            assert ended.code == status, line
        out.seek(0)
        return out.read()


def save(name, value):
    """With a line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(each, separators=(',', ':'))}" for key, each in value.items())
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_models():
    found = {}
    for name, (load, options, run) in MODELS.items():
        simulator = rxn.compile(rxn.load(name, **load), **options)
        result = contents(simulator.run(seed=1, **run))
        del result["attrs"]["rxn_version"]
        found[name] = {"load": load, "compile": options, "run": run, "result": result}
        if name in COMPILED:
            simulator.save(Path(name).with_suffix(".rxnc"))
            shutil.copy(Path(name).with_suffix(".rxnc"), HERE / "models")
    save("models.json", found)


def write_results():
    found = {}
    for stem, line in RESULTS.items():
        for suffix in (".csv", ".parquet", ".nc"):
            command(f"rxn {line} --seed 1 -o ../results/{stem}{suffix}")
            with rxn.open(f"../results/{stem}{suffix}") as data:
                found[stem + suffix] = contents(data)
    shutil.copytree("../results", HERE / "results", dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.nc"))
    for path in Path("../results").glob("*.nc"):  # a small netCDF file is mostly padding
        (HERE / f"results/{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    save("results.json", found)


def write_checkpoints():
    module, found = "rxn.runtime.delivering.checkpoint", {}
    reached = import_module(module).Checkpoint.reached
    for output, (line, cut) in JOBS.items():

        def interrupting(checkpoint, runs, output=output, cut=cut):
            reached(checkpoint, runs)
            if runs >= cut:
                found[output]["finished"] = runs
                raise KeyboardInterrupt

        found[output] = {"command": f"rxn run {line} --seed 1 --threads 1 -o {output}"}
        command(found[output]["command"])
        with rxn.open(output) as whole:
            found[output]["result"] = contents(whole) | {"attrs": plain({"firings": whole.attrs.get("firings")})}
        with (
            mock.patch.multiple(module, _INTERVAL_SECONDS=0, _MOST_TIME_SAVING=float("inf")),
            mock.patch(f"{module}.Checkpoint.reached", interrupting),
            mock.patch("rxn.runtime.ensemble._BATCH_BYTES", 400),
        ):
            command(found[output]["command"], status=130)
        shutil.copytree(f"{output}.checkpoint", HERE / f"checkpoints/{output}.checkpoint", dirs_exist_ok=True)
    save("checkpoints.json", found)


def write_pickles():
    def parsed(name):
        return rxn.parse(Path(name).read_text(), **MODELS[name][0])

    asked = ("gene.rxn", "M >= 15", 2)
    estimates = {
        "mean": rxn.mean("gene.rxn", ["M", "P"], runs=100, points=2, seed=1, method="direct"),
        "probability": rxn.probability(*asked, runs=200, seed=1, method="direct"),
    }
    try:
        rxn.parse("A -> 0 @ 1")
    except rxn.ModelError as caught:
        error = caught
    copyreg.dispatch_table.pop(rxn.ModelError, None)  # Dask would have the traceback pickled too, with its paths
    objects = {
        "model": parsed("language.rxn"),
        "mesh_model": rxn.load("mesh.rxn"),
        "simulator": rxn.compile(parsed("gene.rxn"), **MODELS["gene.rxn"][1]),
        "loaded_simulator": rxn.Simulator.load("network.rxnc"),
        "estimates": estimates,
        "others": {
            "reactions": parsed("gene.rxn").reactions,
            "error": error,
            "timings": rxn.bench("gene.rxn", methods=["direct"], seconds=0.01),
            "tuning": rxn.tune("gene.rxn", search="linear", seconds=0.05),
        },
    }
    for name, value in objects.items():
        (HERE / f"pickles/{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    printed = {
        "mean": "rxn mean gene.rxn M P --runs 100 --points 2 --seed 1 -m direct --json",
        "probability": "rxn probability gene.rxn 'M >= 15' --until 2 --runs 200 --seed 1 -m direct --json",
    }
    save(
        "estimates.json", {name: {"command": line, "json": json.loads(command(line))} for name, line in printed.items()}
    )


def write_interface():
    from distributed import LocalCluster

    found, seen = {name: describe() for name, describe in recording["INTERFACE"].items()}, set()
    for part in runpy.run_path(HERE / "program.py")["PARTS"]:
        found[part.__name__] = {name: layout(value, seen=seen) for name, value in part()}
    found["json"] = {}
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        for line in (HERE / "commands.txt").read_text().splitlines()[1:]:
            printed = line and command(line.replace("CLUSTER", cluster.scheduler_address))
            if line.endswith("--json"):
                found["json"][line] = layout(json.loads(printed), seen=seen)
    for each in found["json"].values():
        each.get("['options']", {}).pop("['width']", None)  # what tuning finds depends on the clock
    command("rxnc compile gene.rxn -m direct --emit c-library")
    found["c"] = recording["c_interface"](Path("gene.h").read_text())
    subprocess.run(["cc", "-I.", HERE / "program.c", "gene.o", "-lm", "-o", "program"], check=True)
    found["c output"] = subprocess.run(["./program"], check=True, capture_output=True, text=True).stdout
    save("interface.json", found)
    runpy.run_path(HERE / "architecture.py")


def write_seeds():
    found = {}
    for method in rxn.methods():
        if method.exact and method.name != "auto":
            data = rxn.compile(SEEDED[method.spatial], method.name).run(points=2, runs=9, seed=1, threads=1)
            counts = {name: data[name].values[:, -1].tolist() for name in ("AB" if method.spatial else "MP")}
            found[method.name] = {"model": SEEDED[method.spatial], "firings": data.attrs["firings"], "counts": counts}
    save("seeds.json", found)


if __name__ == "__main__":
    assert rxn.__version__ == "0.1.0"
    warnings.simplefilter("ignore", rxn.ModelWarning)
    (HERE / "pickles").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, chdir(shutil.copytree(HERE / "models", f"{folder}/models")):
        os.mkdir("../results")
        for write in (write_models, write_results, write_checkpoints, write_pickles, write_seeds, write_interface):
            write()
