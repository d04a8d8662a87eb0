"""The approximate methods: speed beside the exact path and GillesPy2, and accuracy against cost. One thread."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from common import MODELS, ask_peer, figure, print_table, run_parts, runs_for, side_by_side, timed
from networks import describe

import rxn
from rxn.runtime.simulator import compiled_model

SECONDS = 0.4
MAX_FIRINGS = 5e6
RACES = [
    ("independent", "tau", "auto"),
    ("cyclic_chain", "tau", "auto"),
    ("stiff_dimerisation", "implicit-tau", "tau"),
    ("bursting_gene", "hybrid", "auto"),
]
COMPARED = [
    ("michaelis_menten", "S", None),
    ("gene_expression", "P", 50),
    ("oregonator", "Y3", 1),
    ("bursting_gene", "P", 10),
    ("cyclic_chain", "S[0]", 1),
]
"""A model, a species, and an end time if the model's own would take too long."""


def load(name: str, **define: float) -> rxn.Model:
    return rxn.load(MODELS / f"{name}.rxn", define=define)


def seconds_a_run(simulator: rxn.Simulator, **options: Any) -> float:
    least = compiled_model(simulator).program.widths[-1]
    runs = runs_for(simulator, SECONDS, least, **options)
    return timed(lambda: simulator.summary(runs=runs, seed=1, threads=1, **options), 2)[0] / runs


def race(name: str, method: str, rival: str) -> list[Any]:
    model = load(name)
    first = model.species[0 if name != "bursting_gene" else -1].name
    ours, theirs = (rxn.compile(model, each) for each in (method, rival))
    row: list[Any] = [name, f"`{method}`", f"`{rival}`"]
    for points in (101, 11):
        row.append(
            seconds_a_run(theirs, points=points, record=[first]) / seconds_a_run(ours, points=points, record=[first])
        )
    truth = rxn.compile(model, "ode").run(points=11, record=[first])[first].values[0]
    means = ours.summary(runs=20_000 if name == "bursting_gene" else 400, points=11, seed=1, record=[first])
    return [*row, f"{abs(means[first].sel(stat='mean').values / truth - 1).max():.2%}"]


def against_gillespy2() -> Iterator[list[Any]]:
    """The model must have only mass action of order 2 at most."""
    for name, define in (("independent", {}), ("cyclic_chain", {"K": 1})):
        model = load(name, **define)
        job = describe(rxn.compile(model)) | {"peer": "gillespy2", "until": model.defaults.until, "watched": [0]}
        answer = ask_peer(job | {"solver": "TauLeapingCSolver", "options": {"tau_tol": 0.03}, "seconds": 3}, 300)
        assert answer
        ours = seconds_a_run(rxn.compile(model, "tau", epsilon=0.03))
        yield [name, 1e3 * ours, 1e3 * answer["seconds"], answer["seconds"] / ours]


def accuracy_and_cost(name: str, species: str, until: float | None, methods: list[str]) -> list[str]:
    """For each method: its speed against `auto`, and its errors in a mean and a deviation, if beyond the noise."""
    model, runs = load(name), 1000
    exact = rxn.compile(model, "auto")
    cost = seconds_a_run(exact, until=until, points=11)

    def finals(simulator: rxn.Simulator) -> Any:
        return simulator.run(until, points=11, runs=runs, seed=1, record=[species])[species].values[:, -1].astype(float)

    def error(ours: Any, theirs: Any, power: int) -> str:
        ours, theirs = (values if power == 1 else (values - values.mean()) ** 2 for values in (ours, theirs))
        is_seen = abs(ours.mean() - theirs.mean()) > 3 * np.sqrt((ours.var() + theirs.var()) / runs)
        return f"{(ours.mean() / theirs.mean()) ** (1 / power) - 1:+.1%}" if is_seen else "–"

    truth, row = finals(exact), [f"{name}, `{species}`"]
    for method in methods:
        simulator = rxn.compile(model, method)
        if method == "ode":
            speed = cost / timed(lambda simulator=simulator: simulator.run(until, points=11))[0]
        else:
            speed = cost / seconds_a_run(simulator, until=until, points=11)
        sample = finals(simulator)
        row.append(f"{figure(speed)}×, {error(sample, truth, 1)}" + f", {error(sample, truth, 2)}" * (method != "ode"))
    return row


def races() -> None:
    header = ["Model", "Method", "Against", "Times as fast, 101 points", "11 points", "Largest error of a mean"]
    print_table(header, (race(*entry) for entry in RACES))


def against_auto(name: str) -> list[Any]:
    """The speeds of `tau` and `hybrid` as multiples of `auto`'s. A long model is stopped early."""
    model = load(name)
    options = {"until": model.defaults.until, "points": 101, "record": [model.species[0].name]}
    exact, *leaping = (rxn.compile(model, method) for method in ("auto", "tau", "hybrid"))
    early = options["until"] / 100
    options["until"] = min(
        options["until"], early * MAX_FIRINGS / max(exact.run(early, runs=1, seed=1).attrs["firings"], 1)
    )
    runs = runs_for(exact, SECONDS / 4, 16, **options)
    auto, *others = side_by_side(*(partial(seconds_for, each, runs, options) for each in (exact, *leaping)))
    return [name, options["until"], *(auto / seconds for seconds in others)]


def seconds_for(simulator: rxn.Simulator, runs: int, options: dict[str, Any]) -> float:
    return timed(lambda: simulator.summary(runs=runs, seed=1, threads=1, **options), 1)[0]


def examples() -> None:
    names = [path.stem for path in sorted(MODELS.glob("*.rxn")) if not rxn.load(path).space]
    print_table(["Times as fast as `auto`", "Until", "`tau`", "`hybrid`"], map(against_auto, names))


def slow_scale() -> None:
    enzyme = rxn.parse("species E = 10, S = 100, C, P; E + S <-> C @ 100, 10000; C -> E + P @ 0.1; simulate until 100")
    ours, exact = (rxn.compile(enzyme, method) for method in ("slow-scale", "auto"))
    finals = ours.run(runs=200_000, points=2, seed=1, record=["P"])["P"].values[:, -1]
    row = [seconds_a_run(exact) / seconds_a_run(ours), f"{finals.mean():.2f}", f"{finals.std():.2f}"]
    print_table(["`slow-scale`, times as fast as `auto`", "Mean of P(100)", "Deviation"], [row])


def peer() -> None:
    print_table(["Model", "`tau`, ms a run", "GillesPy2's tau-leaping", "GillesPy2 / rxn"], against_gillespy2())


def accuracy() -> None:
    names = [method.name for method in rxn.methods() if not method.exact and not method.spatial]
    names.remove("slow-scale")  # these models have no fast pair
    print_table(["Model", *(f"`{name}`" for name in names)], (accuracy_and_cost(*case, names) for case in COMPARED))


if __name__ == "__main__":
    run_parts(__doc__, races=races, examples=examples, slow_scale=slow_scale, peer=peer, accuracy=accuracy)
