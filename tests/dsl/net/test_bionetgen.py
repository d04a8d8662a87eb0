"""A `.net` file means what it does to BioNetGen. The expected values are those of its `run_network`, version 2.9.3."""

import math
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from support import SHARED, error_of, fits, simulator

import rxn
from rxn.dsl.model.maths.expressions import evaluate, symbol


def net(**blocks):
    """The text of a file whose blocks have these lines, which `;` separates."""
    blocks = {"parameters": "k 1; K 2", "functions": "", "species": "A() 4", "reactions": "", "groups": "At 1"} | blocks
    text = ""
    for name, lines in blocks.items():
        numbered = "".join(f"{n} {line.strip()}\n" for n, line in enumerate(lines.split(";"), 1) if line)
        text += f"begin {name}\n{numbered}end {name}\n" if numbered or name == "reactions" else ""
    return text


def source(rate):
    return net(functions=f"f() {rate}", species="X() 0", reactions="0 1 f", groups="Xt 1")


def at_time_1(text):
    return simulator(text, "ode", rtol=1e-9).run(times=[1]).squeeze()


VALUES = {
    "if(0.3,10,1)": 1,
    "if(0.5,10,1)": 1,
    "if(0.6,10,1)": 10,
    "if(-K,10,1)": 1,
    "if(3<K<k,10,1)": 10,
    "if(K==K==k,10,1)": 10,
    "k<K==k": 1,
    "0.3&&K": 1,
    "0||0.3": 0,
    "0.7&&0.7": 0,
    "0||0.3*k": 1,
    "k||k&&0": 1,
    "0.3?10:1": 10,
    "0?1:0?2:3": 3,
    "5+(-K^2)": 1,
    "K^3^2": 512,
    "K^-1": 0.5,
    "8/K/K-k-0.5": 0.5,
    "asin(k/2)": math.pi / 6,
    "acos(k/2)": math.pi / 3,
    "atan(k)": math.pi / 4,
    "sin(k)+cos(K)+tan(k)": math.sin(1) + math.cos(2) + math.tan(1),
    "sinh(k)+cosh(K)+tanh(k)": math.sinh(1) + math.cosh(2) + math.tanh(1),
    "asinh(k)+acosh(K)+atanh(k/2)": math.asinh(1) + math.acosh(2) + math.atanh(0.5),
    "ln(K)+log2(8)+log10(100)": math.log(2) + 5,
    "exp(k)+sqrt(K)+abs(-K)": math.e + math.sqrt(2) + 2,
    "10+rint(2.5)+rint(-1.5)": 12,
    "min(3,K,5)+max(k,7,K)+min(K)": 11,
    "sum(k,K,3)+avg(k,K,6)": 9,
    "_pi+_e": math.pi + math.e,
    "mratio(k,3,-2)": special.hyp1f1(2, 4, -2) / special.hyp1f1(1, 3, -2),
    "mratio(-20,10,-300)": special.hyp1f1(-19, 11, -300) / special.hyp1f1(-20, 10, -300),
}
FILES = {
    "repeated Sat": (net(species="A() 4; B() 0", reactions="1,1 2 Sat k K"), {"At": 1.387632}),
    "repeated Hill": (net(species="A() 4; B() 0", reactions="1,1 2 Hill k K K"), {"At": 1.375305}),
    "if": (source("if(0.3,10,1)"), {"Xt": 1}),
    "chain": (source("if(3<K<k,10,1)"), {"Xt": 10}),
    "asin": (source("asin(k/2)"), {"Xt": 0.523599}),
    "mratio": (source("mratio(k,3,-2)"), {"Xt": 0.715218}),
    "tfun": (source("tfun([0,0.5,1],[0,4,6],time)"), {"Xt": 3.5}),
    "tfun in steps": (source('K*tfun([0.2,0.5],[1,4],time(),method=>"step")+tfun([0,1],[0,2],t)'), {"Xt": 6}),
    "tfun of a parameter": (source("tfun([0,1,3,4],[0,4,6,0],K)"), {"Xt": 5}),
    "tfun of a group": (source("tfun([0,1],[2,4],Xt)"), {"Xt": 1 + 4 * (1 - math.log(2) / 2)}),
    "pi": (source("_pi()"), {"Xt": 3.141593}),
    "spaces in a group": (net(species="A() 10; B() 20", reactions="1 2 k", groups="Both 1 2"), {"Both": 30}),
    "group named time": (net(species="T() 0", reactions="0 1 k", groups="time 1"), {"T()": 1, "time_": 1}),
    "group named as a parameter": (
        net(parameters="A0 10; k 1", species="A() A0", reactions="1 0 k", groups="A0 1"),
        {"A()": 3.678794, "A0_": 3.678794},
    ),
}
LAWS = [
    "1,2 3 Sat k K",
    "1,2 3 Sat k K K",
    "1,1,2 3 Sat k K",
    "1,1 3 Sat k K K",
    "2,1,1 3 Sat k K",
    "1,2 3 Hill k K K",
    "1,1,2 3 Hill k K K",
    "1,2 2,3 MM k K",
    "1,1 3 0.5*k",
    "1,1 3 f",
]


@pytest.mark.parametrize("formula", VALUES)
def test_the_value_of_a_formula(formula):
    value = rxn.parse(source(formula)).declarations["f"].value
    assert evaluate(value, {symbol("k"): 1.0, symbol("K"): 2.0}) == pytest.approx(VALUES[formula], rel=1e-10)


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.parametrize("name", FILES)
def test_the_rate_equations_of_a_file(name):
    text, expected = FILES[name]
    data = at_time_1(text)
    assert {name: float(data[name]) for name in expected} == pytest.approx(expected, rel=1e-6)


def test_a_table_file_becomes_an_input_that_prints(folder):
    (folder / "data.tfun").write_text("# time  light()\n0  0\n1\t2.5\n")
    model = rxn.parse(source("tfun('data.tfun')"))
    assert model.source.attachments[0][0] == "data.tfun"
    assert "input f from (0, 0), (1, 2.5)" in model.to_text()


def test_mratio_of_a_count_is_right_or_not_a_number():
    value = rxn.parse(source("mratio(1,3,-Xt)")).declarations["f"].value
    counts = np.array([0, 1, 30, 100, 1e5])
    found = evaluate(value, {symbol("Xt"): counts})
    assert found[:-1] == pytest.approx(special.hyp1f1(2, 4, -counts[:-1]) / special.hyp1f1(1, 3, -counts[:-1]))
    assert np.isnan(found[-1])


def test_a_repeated_reactant_needs_two_molecules():
    data = simulator(net(species="A() 3; B() 0", reactions="1,1 2 Sat k K")).run(times=[1], runs=10_000, seed=1)
    assert fits(data["B()"], stats.bernoulli(1 - math.exp(-3 * 2 / (2 + 3))))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(K)", "write ln or log10"),
        ("tfun('absent.tfun',time)", "cannot read the table"),
        ("tfun([0,1],[2],time)", "2 and 1 numbers"),
        ("tfun([1,0],[2,3],time)", "at entry 2"),
        ("TFUN(Xt,'data.dat')", "arguments of 'tfun'"),
        ("asin(k,K)", "takes 1 argument, not 2"),
        ("sine(k)", "unknown function 'sine'"),
        ("(k+K", "ends too soon"),
        ("k?K", "ends too soon"),
        ("k)", "unexpected ')'"),
        ("k K", "unexpected 'K'"),
    ],
)
def test_a_fault_in_a_formula(formula, message):
    assert message in error_of(source(formula))


@pytest.fixture
def run_network(tmp_path):
    """A function that returns the amounts of a file's species at a time, by BioNetGen's own solver."""
    if not (package := find_spec("bionetgen")) or sys.platform != "linux":
        pytest.skip("needs the bionetgen package on Linux")
    program = Path(package.origin).parent / "bng-linux/bin/run_network"

    def run(text, until=1):
        (tmp_path / "m.net").write_text(text)
        words = f"-o m -p cvode -a 1e-12 -r 1e-10 -g m.net m.net {until} 1".split()
        subprocess.run([program, *words], cwd=tmp_path, check=True, capture_output=True, timeout=60)
        return np.loadtxt(tmp_path / "m.cdat")[-1, 1:]

    return run


@pytest.mark.thorough
@pytest.mark.parametrize("formula", VALUES)
def test_bionetgen_gives_those_values(run_network, formula):
    assert run_network(source(formula)) == pytest.approx([VALUES[formula]], rel=1e-8)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.parametrize("case", [*LAWS, *sorted(SHARED.glob("data/net/*.net"))], ids=lambda case: Path(case).name)
def test_bionetgen_gives_the_same_solution(run_network, case):
    if isinstance(case, Path):
        text = case.read_text()
    else:
        text = net(functions="f() atan(At)*mratio(k,K,-3)", species="A() 9; E() 3; P() 0", reactions=case)
    data = at_time_1(text)
    found = [float(data[species.name]) for species in rxn.parse(text).species]
    assert found == pytest.approx(run_network(text), rel=1e-5, abs=1e-7)
