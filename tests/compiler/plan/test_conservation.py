import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import simulator

import rxn
from rxn.compiler.plan.conservation import conservation_laws

NAMES = "ABCDE"
sides = st.lists(st.sampled_from(NAMES), max_size=3)
networks = st.lists(st.tuples(sides, sides), min_size=1, max_size=5)


def text_of(network):
    reactions = (f"{' + '.join(left) or 0} -> {' + '.join(right) or 0} @ 0.01" for left, right in network)
    return "; ".join([f"species {', '.join(f'{name} = 6' for name in NAMES)}", *reactions, "stop when A+B+C+D+E > 200"])


@given(networks)
def test_the_laws_span_the_null_space(network):
    changes = np.array([[right.count(name) - left.count(name) for name in NAMES] for left, right in network])
    laws = np.array([[law.get(name, 0) for name in NAMES] for law in conservation_laws(rxn.parse(text_of(network)))])
    assert len(laws) == len(NAMES) - np.linalg.matrix_rank(changes)
    assert not len(laws) or (np.linalg.matrix_rank(laws) == len(laws) and not (changes @ laws.T).any())


@pytest.mark.thorough
@settings(max_examples=12)
@given(networks, st.sampled_from(["direct", "rssa"]))
@example([(["A", "B"], ["C"]), (["C"], ["D", "D"])], "direct")  # so that some network surely has laws
def test_runs_keep_them_and_never_go_negative(network, method):
    compiled = simulator(text_of(network), method)
    data = compiled.run(until=100, runs=20, seed=1)
    assert min(data[name].min() for name in NAMES) >= 0
    for law in conservation_laws(compiled.model):
        assert (sum(weight * data[name] for name, weight in law.items()) == 6 * sum(law.values())).all()
