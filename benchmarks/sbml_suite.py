"""Scores rxn on the SBML Test Suite: exact methods on its stochastic cases, and `ode` on its semantic ones.

    python benchmarks/sbml_suite.py FOLDER [--methods direct rssa] [--runs 10000] [--cases 00001 00002]

FOLDER holds one numbered folder for each case, as `cases/stochastic` and `cases/semantic` do in
https://github.com/sbmlteam/sbml-test-suite. A case passes, is refused with a message, or is wrong. The exit status is 1
if any is wrong.
"""

import argparse
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd

import rxn

MEAN_LIMIT, VARIANCE_LIMIT = 3, 5
"""The suite's bounds on its statistics Z and Y, in standard errors."""

ALLOWED_OUTLIERS, SEEDS = 3, (1, 2, 3)
"""Chance puts some of a case's points past the bounds. Neighbouring times stray together, so a case has three tries."""


@dataclass(frozen=True)
class Case:
    model: Path
    settings: dict[str, str]
    expected: pd.DataFrame
    """The suite's results, indexed by time."""

    @classmethod
    def read(cls, folder: Path) -> "Case":
        """Read a case, taking the latest level and version of SBML in which it is given."""
        lines = (folder / f"{folder.name}-settings.txt").read_text(encoding="utf-8").splitlines()
        settings = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
        expected = pd.read_csv(folder / f"{folder.name}-results.csv", index_col=0, skipinitialspace=True)
        return cls(max(folder.glob("*-sbml-l?v?.xml")), settings, expected.rename(columns=str.strip).astype(float))

    def names(self, setting: str) -> list[str]:
        return self.settings.get(setting, "").replace(",", " ").split()

    @property
    def times(self) -> np.ndarray:
        return self.expected.index.to_numpy(float)

    @property
    def is_stochastic(self) -> bool:
        return bool(self.names("output"))


def count_outliers(sample: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> float:
    """Count the means and variances of a sample, over runs and times, that lie past the suite's bounds.

    The suite's standard error of a variance assumes a normal law. The sample's own is used where it is larger.
    """
    varies = deviation > 0
    if not np.allclose(sample[:, ~varies], mean[~varies]):
        return np.inf
    scores = (sample[:, varies] - mean[varies]) / deviation[varies]
    root = np.sqrt(len(sample))
    z = root * scores.mean(axis=0)
    y = root * ((scores**2).mean(axis=0) - 1) / np.maximum((scores**2).std(axis=0), np.sqrt(2))
    return 2 * varies.sum() - (abs(z) < MEAN_LIMIT).sum() - (abs(y) < VARIANCE_LIMIT).sum()


def moments_agree(case: Case, method: str, runs: int) -> bool:
    simulator, names = rxn.compile(case.model, method), case.names("variables")
    moments = {name: case.expected[[f"{name}-mean", f"{name}-sd"]].to_numpy().T for name in names}
    samples = (simulator.run(times=case.times, runs=runs, seed=seed, record=names) for seed in SEEDS)
    return any(
        sum(count_outliers(data[name].values, *moments[name]) for name in names) <= ALLOWED_OUTLIERS for data in samples
    )


def solution_agrees(case: Case) -> bool:
    """Compare `ode` with the suite's solution, at the case's own tolerances. rxn reports species as amounts."""
    document, names = libsbml.readSBMLFromFile(str(case.model)), case.names("variables")
    if document.isPackageEnabled("comp"):
        flattening = libsbml.ConversionProperties()
        flattening.addOption("flatten comp", True)
        document.convert(flattening)
    species = {name: document.getModel().getSpecies(name) for name in case.names("concentration")}
    compartments = {name: found.getCompartment() for name, found in species.items() if found is not None}
    record = sorted({*names, *compartments.values()})
    data = rxn.compile(case.model, "ode").run(times=case.times, record=record, seed=1)
    found = [data[name] / data[compartments[name]] if name in compartments else data[name] for name in names]
    return np.allclose(
        np.transpose([values[0] for values in found]),
        case.expected[names],
        atol=float(case.settings["absolute"]),
        rtol=float(case.settings["relative"]),
        equal_nan=True,
    )


def judge(case: Case, method: str, runs: int) -> tuple[str, str]:
    """Return "passed", "refused" or "wrong", and the reason. A run that fails is wrong."""
    try:
        agrees = moments_agree(case, method, runs) if case.is_stochastic else solution_agrees(case)
    except rxn.ModelError as error:
        return "refused", str(error).splitlines()[0]
    except rxn.Error as error:
        return "wrong", str(error).splitlines()[0]
    return ("passed", "") if agrees else ("wrong", "other numbers than the suite's")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", default=["auto"], help="for the stochastic cases")
    parser.add_argument("--runs", type=int, default=10_000, help="for the stochastic cases")
    parser.add_argument("--cases", nargs="+", help="the numbers of the cases to run; all by default")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rxn.ModelWarning)

    folders = sorted(path.parent for path in arguments.folder.glob("*/*-settings.txt"))
    cases = [Case.read(folder) for folder in folders if folder.name in (arguments.cases or [folder.name])]
    cases = [case for case in cases if case.names("duration")]  # the others ask for no time course
    if not cases:
        parser.error(f"{arguments.folder} holds no such case")

    wrong = 0
    for method in arguments.methods if cases[0].is_stochastic else ["ode"]:
        verdicts: Counter[str] = Counter()
        for case in cases:
            verdict, reason = judge(case, method, arguments.runs)
            verdicts[verdict] += 1
            if reason:
                print(f"{case.model.parent.name} {verdict}: {reason}", flush=True)
        print(
            f"{method}:", ", ".join(f"{verdicts[each]} {each}" for each in ("passed", "refused", "wrong")), flush=True
        )
        wrong += verdicts["wrong"]
    return 1 if wrong else 0


if __name__ == "__main__":
    raise SystemExit(main())
