import math

import pytest
from scipy import stats
from support import SHARED, error_of, fits, simulator

import rxn
from rxn.dsl.model.maths.expressions import evaluate, symbol


def net(reactions, species="1 S() 10\n2 E() 4\n3 $F() 7", more=""):
    blocks = {
        "parameters": "1 k 2 # Constant\n2 K 3*k",
        "species": species,
        "reactions": reactions,
        "groups": "1 G 1,2*2",
    }
    return "".join(f"begin {name}\n{lines}\nend {name}\n" for name, lines in blocks.items()) + more


FREE = 0.5 * math.sqrt(4 * 10 * 6)  # of the substrate, where S - K - E = 0


@pytest.mark.parametrize(
    ("law", "expected"),
    [("Sat k K", 2 * 10 / 16 * 4), ("Hill k K 2", 2 * 100 / 136 * 4), ("MM k K", 2 * 4 * FREE / (6 + FREE))],
)
def test_named_laws(law, expected):
    (reaction,) = rxn.parse(net(f"1 1,2 2 {law}")).reactions
    known = {symbol("k"): 2, symbol("K"): 6, symbol("S()"): 10, symbol("E()"): 4}
    assert evaluate(reaction.rate, known) == pytest.approx(expected)
    assert not reaction.mass_action


def test_a_dimer_constant_is_not_halved():
    data = simulator(net("1 1,1 2 0.5*k", "1 S() 2\n2 E() 0")).run(times=[0.5], runs=10_000, seed=1)
    assert fits(data["E()"], stats.bernoulli(1 - math.exp(-1)))


def test_fixed_species_groups_and_functions():
    text = net("1 3 1 f", more="begin functions\n1 f() if(G<28,k,0)\nend functions\n")
    data = simulator(text).run(times=[100], seed=1)
    assert [data[name].item() for name in ("F()", "S()", "G")] == [7, 20, 28]


def test_fractional_seeds_are_rounded_with_a_notice():
    with pytest.warns(rxn.ModelWarning, match="from 2.6 to 3"):
        assert simulator(net("1 1 2 k", "1 S() 2.6\n2 E() 0")).run(times=[0])["S()"].item() == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (net("1 1 9 k"), "no species numbered '9'"),
        (net("1 1 2 kk"), "unknown name 'kk'"),
        (net("1 1 2 5[nM]"), "a .net file has no units"),
        (" \n", "is empty"),
        (net("1 1 2 MM k"), "the MM law cannot take"),
        (net("1 1 2 k")[:-12], "never ends"),
        (net("1 1 2 k", more="begin surprises\nend surprises"), "cannot read the block"),
    ],
    ids=lambda value: value[-20:],
)
def test_faults(text, message):
    assert message in error_of(text)


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.parametrize("path", sorted(SHARED.glob("data/net/*.net")), ids=lambda path: path.name)
def test_published_files_run(path):
    assert simulator(path.read_text()).run(until=1e-3, runs=3, seed=1).sizes == {"run": 3, "time": 101}
