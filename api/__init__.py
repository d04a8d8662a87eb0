"""rxn compiles a chemical reaction network into its own stochastic simulator."""

from rxn import compatibility
from rxn.analysis.estimators.estimate import Estimate
from rxn.comparison import bench, compare, distribution, tune
from rxn.dsl.errors import Error, ModelError, ModelWarning, SimulationError
from rxn.dsl.model.model import Model
from rxn.estimation import mean, probability, sensitivity
from rxn.runtime.simulator import Simulator
from rxn.runtime.version import VERSION as __version__
from rxn.simulation import compile, load, methods, open, parse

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

compatibility.install_aliases()
