"""Runs one peer at its best, in the peers' environment. Reads a job as JSON, and prints the answer as JSON.

Each peer is a function that sets a model up, and returns a function from a number of runs to their final counts.
"""

import json
import re
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

Job = dict[str, Any]
Runner = Callable[[int], list[list[float]]]

_LITERAL_RATE = re.compile(r"(?m)^\s*\d+ +[\d,]+ +[\d,]+ +[\d.][-+\d.eE]* *$")


def rebop(job: Job) -> Runner:
    import rebop

    model = rebop.Gillespie()
    for rate, reactants, products in job["reactions"]:
        model.add_reaction(rate, [f"s{i}" for i in reactants], [f"s{i}" for i in products])
    model.gillespie.set_init({f"s{i}": count for i, count in enumerate(job["counts"])})
    watched = [f"s{i}" for i in job["watched"]]

    def run(seed: int) -> list[float]:
        # One level below `Gillespie.run`, which spends more on building a Dataset than a short run takes.
        _, found = model.gillespie.run(job["until"], 100, params={}, seed=seed, sparse=True, var_names=watched)
        return [float(found[name][-1]) for name in watched]

    return lambda runs: [run(seed) for seed in range(runs)]


def gillespy2(job: Job) -> Runner:
    import gillespy2

    # It compiles with no -O flag, and has no setting for one.
    recipe = Path(gillespy2.__file__).parent / "solvers/cpp/build/SConstruct"
    flags = ["-std=c++14", *job.get("flags", ["-O3"])]
    recipe.write_text(re.sub(r"\['-std=c\+\+14'.*?\]", str(flags), recipe.read_text()))
    model = gillespy2.Model(name="benchmark")
    model.add_species([gillespy2.Species(f"s{i}", count, mode="discrete") for i, count in enumerate(job["counts"])])
    for number, (rate, *sides) in enumerate(job["reactions"]):
        reactants, products = ({f"s{i}": count for i, count in Counter(side).items()} for side in sides)
        if isinstance(rate, str):
            law = {"propensity_function": rate.replace("^", "**")}
        else:
            model.add_parameter(gillespy2.Parameter(f"k{number}", rate))
            law = {"rate": f"k{number}"}
        model.add_reaction(gillespy2.Reaction(f"r{number}", reactants, products, **law))
    model.timespan(gillespy2.TimeSpan.linspace(job["until"], 101))
    solver = getattr(gillespy2, job.get("solver", "SSACSolver"))(model=model)

    def run(runs: int) -> list[list[float]]:
        results = solver.run(number_of_trajectories=runs, seed=1, **job.get("options", {}))
        return [[float(result[f"s{i}"][-1]) for i in job["watched"]] for result in results]

    return run


def bngsim_model(job: Job) -> Any:
    """From the job's own .net file if bngsim can read it, which needs every rate to have a name."""
    import bngsim

    if job["path"].endswith(".net") and not _LITERAL_RATE.search(Path(job["path"]).read_text()):
        return bngsim.Model.from_net(job["path"])
    rates = {rate: f"k{n}" for n, rate in enumerate(dict.fromkeys(rate for rate, _, _ in job["reactions"]))}
    blocks = {
        "parameters": [f"{name} {rate}" for rate, name in rates.items() if not isinstance(rate, str)],
        "functions": [f"{name}() {rate.replace(' ', '')}" for rate, name in rates.items() if isinstance(rate, str)],
        "species": [f"S{i}() {count}" for i, count in enumerate(job["counts"])],
        "reactions": [
            " ".join([*(",".join(str(i + 1) for i in side) or "0" for side in sides), rates[rate]])
            for rate, *sides in job["reactions"]
        ],
    }
    blocks["groups"] = [f"s{i} {i + 1}" for i in range(len(job["counts"]))] if blocks["functions"] else []
    with tempfile.NamedTemporaryFile("w", suffix=".net") as copy:
        for block, lines in blocks.items():
            numbered = (f"{number} {line}" for number, line in enumerate(lines, 1))
            print(f"begin {block}", *numbered, f"end {block}", sep="\n", file=copy, flush=True)
        return bngsim.Model.from_net(copy.name)


def bngsim(job: Job) -> Runner:
    import bngsim

    simulator = bngsim.Simulator(bngsim_model(job), method="ssa", codegen=job["codegen"])
    simulator.run_replicates(1, (0, job["until"] * 1e-9), 2, seed=1)  # builds its dependency graph

    def run(runs: int) -> list[list[float]]:
        results = simulator.run_replicates(runs, (0, job["until"]), 101, seed=1)
        return [result.species[-1, job["watched"]].tolist() for result in results]

    return run


def ecell4_base(job: Job) -> Runner:
    """The lattice workload of `space.py`, as is the next."""
    from ecell4_base import core, meso

    a, b, c = (core.Species(name, 0.0, 1.0) for name in "ABC")
    model = core.NetworkModel()
    for species in (a, b, c):
        model.add_species_attribute(species)
    model.add_reaction_rule(core.create_binding_reaction_rule(a, b, c, 0.01))
    model.add_reaction_rule(core.create_unbinding_reaction_rule(c, a, b, 0.1))

    def run(seed: int) -> list[float]:
        side = job["side"]
        world = meso.World(core.Real3(*[side] * 3), core.Integer3(*[side] * 3), core.GSLRandomNumberGenerator(seed))
        world.bind_to(model)
        for voxel in range(side**3):
            world.add_molecules(a, 20, voxel)
            world.add_molecules(b, 20, voxel)
        meso.Simulator(world, model).run(job["until"])
        return [world.num_molecules(c)]

    return lambda runs: [run(seed + 1) for seed in range(runs)]


def strengths(job: Job) -> Runner:
    import strengths

    species = [{"label": name, "D": 1, "density": 20 * (name != "C")} for name in "ABC"]
    network = {"species": species, "reactions": [{"eq": "A + B -> C", "k+": 0.01, "k-": 0.1}]}
    space = dict.fromkeys("whd", job["side"]) | {
        "cell_vol": 1,
        "boundary_conditions": dict.fromkeys("xyz", "periodical"),
    }
    system = strengths.rdsystem_from_dict({"network": network, "space": space})

    def run(seed: int) -> list[float]:
        engine = strengths.engine_collection.tauleap_engine()
        settings = {"time_step": job["tau"], "rng_seed": seed, "init_state_processing": "none"}
        result = strengths.simulate(system, [0, job["until"]], engine, **settings)
        return [float(result.get_trajectory("C", merge=True).value[-1])]

    return lambda runs: [run(seed + 1) for seed in range(runs)]


def rate_equations(job: Job) -> dict[str, list[float]]:
    """Not timed: the groups of a .net file, or else its species, by bngsim."""
    import bngsim

    simulator = bngsim.Simulator(bngsim.Model.from_net(job["path"]), method="ode", codegen=False)
    result = simulator.run((0, job["until"]), job["points"], rtol=1e-9, atol=1e-12)
    groups = {name: result.observables[name].tolist() for name in result.observable_names}
    return groups or dict(zip(result.species_names, result.species.T.tolist(), strict=True))


def sampled_means(job: Job) -> dict[str, list[float]]:
    """Not timed: the final counts of an SBML file, in each of libRoadRunner's stochastic runs."""
    import roadrunner

    runner = roadrunner.RoadRunner(job["path"])
    runner.integrator = "gillespie"
    runner.integrator.variable_step_size = False
    names, finals = runner.model.getFloatingSpeciesIds(), []
    for seed in range(job["runs"]):
        runner.resetAll()
        runner.integrator.seed = seed + 1
        finals.append(runner.simulate(0, job["until"], 2, names)[-1].tolist())
    return {name: [final[index] for final in finals] for index, name in enumerate(names)}


def main() -> None:
    job = json.load(sys.stdin)
    if "seconds" not in job:
        print(json.dumps(globals()[job["peer"]](job)))
        return
    __import__(job["peer"])
    start = time.perf_counter()
    run = globals()[job["peer"]](job)
    set_up, runs = time.perf_counter() - start, 1
    while True:
        start = time.perf_counter()
        finals = run(runs)
        seconds = time.perf_counter() - start
        if seconds > job["seconds"] / 2:
            break
        runs = max(2 * runs, int(runs * job["seconds"] / seconds))
    for _ in range(job.get("repeats", 0)):
        start = time.perf_counter()
        run(runs)
        seconds = min(seconds, time.perf_counter() - start)
    print(json.dumps({"set_up": set_up, "seconds": seconds / runs, "finals": finals}))


if __name__ == "__main__":
    main()
