"""A user's program for rxn 0.1.0 that passes every argument of every public function. Run it among the models."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import rxn

RUN = {"seed": 1, "set": {"make": 6}, "threads": 1, "max_firings": 10**6}


def reading():
    yield "load", rxn.load(path="language.rxn", define={"N": 4}, scale=None)
    yield "load with a scale", rxn.load("sbml.xml", scale=10)
    for name in ("lattice", "mesh", "bodies"):
        yield name, rxn.load(f"{name}.rxn")
    yield "Mesh", rxn.load("mesh.rxn").space.grid
    yield "in a notebook", rxn.load("gene.rxn")._repr_html_()
    yield "parse", rxn.parse(text="const N = 1; species A = N; A -> 0 @ A", define={"N": 2}, scale=None).warnings
    yield "replace", dataclasses.replace(rxn.load("gene.rxn"), name="other").name
    yield "methods", {method.name: method for method in rxn.methods()}
    yield "open", rxn.open(path="../results/runs.parquet", record=["M"])
    try:
        rxn.parse("A -> 0 @ 1")
    except rxn.ModelError as error:
        yield "ModelError", error.diagnostics
    try:
        rxn.compile("gene.rxn", "no such method")
    except ValueError as error:
        yield "a wrong argument", isinstance(error, rxn.Error)


def simulating():
    simulator = rxn.compile(model="gene.rxn", method="direct")
    simulator.save(path="saved.rxnc")
    yield "Simulator", rxn.Simulator.load(path="saved.rxnc")
    with ThreadPoolExecutor(1) as pool:
        options = {"runs": 3, "record": ["M", "make"], "executor": pool, **RUN}
        yield "run", simulator.run(until=2, points=3, **options)
        yield "run at times", simulator.run(times=[1, 2], runs=2, set={"make": [1, 2]})
        yield "summary", simulator.summary(until=2, points=3, **options)
        yield "summary at times", simulator.summary(times=[1, 2])
        yield "sweep", simulator.sweep(over={"decay": [1, 2]}, until=2, summary=True, points=3, **options)
        yield "sweep at times", simulator.sweep({"decay": [1, 2]}, times=[1, 2])
    try:
        simulator.run(max_firings=1, seed=1)
    except rxn.SimulationError as error:
        yield "SimulationError", isinstance(error, rxn.Error)


def compiling():
    yield "stats", rxn.compile("gene.rxn", "rssa", stats=True).run(seed=1)
    yield "well_mixed", rxn.compile("mesh.rxn", well_mixed=True).run(seed=1)


def estimating():
    model = rxn.load("network.net")
    with ThreadPoolExecutor(1) as pool:
        options = {**RUN, "set": {"A0": 50}, "executor": pool, "until": 2, "method": "direct"}
        yield "mean", rxn.mean(model=model, expression="Total * `B(a)`", runs=100, points=3, **options)
        yield "antithetic", rxn.mean(model, ["`B(a)`"], times=[1, 2], runs=100, estimator="antithetic", seed=1)
        levels = {"estimator": "mlmc", "exact": False, "steps": [4, 16], "allot": "scaling"}
        yield "mlmc", rxn.mean(model, "`B(a)`", tolerance=0.5, **levels, **options)
        rare = {"target": "`B(a)` <= 10", "level": "-`B(a)`", "estimator": "splitting"}
        yield "probability", rxn.probability(model=model, runs=200, **rare, **options)
        yield "counting", rxn.probability(model, "`B(a)` <= 18", runs=200, estimator="plain", **options)
        derivative = {"expression": "`B(a)`", "wrt": ["kon", "koff"], "step": 0.1, "estimator": "coupled"}
        yield "sensitivity", rxn.sensitivity(model=model, runs=100, points=2, **derivative, **options)
    apart = {"step": {"koff": 0.1}, "estimator": "independent", "times": [1, 2], "seed": 1}
    yield "independent", rxn.sensitivity(model, "`B(a)`", "koff", tolerance=2, **apart)


def comparing():
    model, given = rxn.load("gene.rxn"), {"make": 6}
    yield "bench", rxn.bench(model=model, until=2, methods=["direct"], seconds=0.01, runs=1, set=given)
    tuning = rxn.tune(model=model, until=2, search="linear", seconds=0.05, set=given)
    yield "tune", {"speedup": tuning.speedup, "search": tuning.options["search"]}
    options = {"runs": 100, "seed": 1, "set": given, "record": ["M"], "threads": 1}
    tested = {"model": model, "method": "rssa", "against": "direct", "options": {"search": "linear"}}
    yield "compare", (comparison := rxn.compare(until=2, points=2, **tested, **options))
    comparison.plot(path="comparison.png")
    yield "compare at times", rxn.compare(rxn.compile(model, "direct"), times=[1, 2], **options).agrees
    limits = {"tolerance": 1e-6, "max_states": 10_000}
    yield "distribution", rxn.distribution(model=model, until=1, points=2, set=given, record=["M"], **limits)
    yield "joint", rxn.distribution(model, times=[1], joint=True)


PARTS = [reading, simulating, compiling, estimating, comparing]
