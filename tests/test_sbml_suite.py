"""The scorer of the SBML Test Suite tells right numbers from wrong ones."""

import runpy

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import rxn
from rxn.dsl.sbml.writer import sbml_text

SUITE = runpy.run_path(str(ROOT / "benchmarks/sbml_suite.py"))
SETTINGS = {"variables": "X", "absolute": "1e-6", "relative": "1e-4"}


@pytest.mark.parametrize(
    ("output", "factors", "verdict"),
    [
        ("", {"X": 1}, "passed"),
        ("", {"X": 1.001}, "wrong"),
        ("X-mean, X-sd", {"X-mean": 1, "X-sd": 1}, "passed"),
        ("X-mean, X-sd", {"X-mean": 1.02, "X-sd": 1}, "wrong"),
        ("X-mean, X-sd", {"X-mean": 1, "X-sd": 1.1}, "wrong"),
    ],
)
def test_births_are_scored_against_their_poisson_law(tmp_path, output, factors, verdict):
    model, times = tmp_path / "births.xml", np.arange(11.0)
    model.write_text(sbml_text(rxn.parse("species X; 0 -> X @ 5")))
    exact = {"X": 5 * times, "X-mean": 5 * times, "X-sd": np.sqrt(5 * times)}
    expected = pd.DataFrame({name: factor * exact[name] for name, factor in factors.items()}, times)
    case = SUITE["Case"](model, {**SETTINGS, "output": output}, expected)
    assert SUITE["judge"](case, "direct", 10_000)[0] == verdict
