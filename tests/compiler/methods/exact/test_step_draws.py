"""Drawing a block ahead gives the runs that drawing at each step gives, to the last bit."""

from unittest import mock

import pytest

import rxn
from rxn.compiler.methods.exact import direct
from rxn.runtime.simulator import compile_model, compiled_model

MODELS = {
    "short and long runs": "species X = 2, Y; X -> 2 X @ 1.2; X -> Y @ 1; stop when X > 300",
    "events": "param k = 9; species A, B; 0 -> A @ k; 2 A -> B @ 0.1; every 2: k = k + 1; when B > 5: B = 0",
    "drawn start": "param k = uniform(5, 9); species X = poisson(5); 0 -> X @ k; X -> 0 @ 1; stop when X > 14",
    "drawn event": "species X; 0 <-> X @ 9, 1; every 1: X = poisson(3)",
    "tied events": "species X; 0 <-> X @ 9, 1; when X > 9 with priority 1: X = 0; when X > 9 with priority 1: X = 4",
    "division": "species X; 0 -> X @ 9; every 1: divide",
    "delay": "species X; 0 -> X @ 9 after 1; X -> 0 @ 1",
}


@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.quick_cases("short and long runs")
@pytest.mark.parametrize("name", MODELS)
def test_the_runs_are_those_of_drawing_at_each_step(name):
    model = rxn.parse(MODELS[name])
    with mock.patch.object(direct, "can_draw_ahead", return_value=False):
        expected = compile_model(model, "direct", {}).run(30, runs=50, seed=3, threads=1)
    ahead = compile_model(model, "direct", {})
    assert ahead.run(30, runs=50, seed=3, threads=1).identical(expected)
    assert ahead.run(30, runs=50, seed=3, threads=50).identical(expected)
    assert ahead.run(30, runs=3, seed=3, threads=1).equals(expected.isel(run=slice(3)))  # in one vector


@pytest.mark.thorough
@pytest.mark.parametrize("width", [2, 4, 8, 16])
def test_the_width_of_any_vector_unit_gives_the_same_runs(width):
    simulators = [compile_model(rxn.parse(MODELS["events"]), "direct", {}) for _ in range(2)]
    compiled_model(simulators[0]).program.widths, compiled_model(simulators[1]).program.widths = [1], [1, width]
    single, in_lanes = (simulator.run(30, runs=40, seed=3, threads=1) for simulator in simulators)
    assert in_lanes.identical(single)


@pytest.mark.parametrize("runs", [1, 9])
def test_max_firings_is_met_exactly_inside_a_block(runs):
    simulator = compile_model(rxn.parse("species X = 45; X -> 0 @ 1"), "direct", {})
    assert simulator.run(100, points=2, runs=runs, seed=1, threads=1, max_firings=45).attrs["firings"] == 45 * runs
    with pytest.raises(rxn.SimulationError, match="44"):
        simulator.run(100, points=2, runs=runs, seed=1, threads=1, max_firings=44)
