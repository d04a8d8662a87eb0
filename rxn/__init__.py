"""rxn compiles a chemical reaction network into its own stochastic simulator."""

from rxn._api import compile, load, methods, open, parse
from rxn._judging import bench, compare, distribution, tune
from rxn._questions import mean, probability, sensitivity
from rxn.dsl.errors import Error, ModelError, ModelWarning, SimulationError
from rxn.dsl.model import Model
from rxn.runtime.estimators.estimate import Estimate
from rxn.runtime.results import VERSION as __version__
from rxn.runtime.simulator import Simulator

__all__ = [
    "Error",
    "Estimate",
    "Model",
    "ModelError",
    "ModelWarning",
    "SimulationError",
    "Simulator",
    "__version__",
    "bench",
    "compare",
    "compile",
    "distribution",
    "load",
    "mean",
    "methods",
    "open",
    "parse",
    "probability",
    "sensitivity",
    "tune",
]
