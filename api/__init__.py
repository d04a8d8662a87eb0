"""rxn compiles a chemical reaction network into its own stochastic simulator."""

from rxn import compatibility, startup  # noqa: F401  (startup must come before the slow imports)
from rxn.analysis.benchmarking.timing import Timing
from rxn.analysis.benchmarking.tuning import Tuning
from rxn.analysis.comparison.comparison import Comparison
from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.fitting.results.fit import Fit
from rxn.comparison import bench, compare, distribution, tune
from rxn.compiler.methods.info import MethodInfo
from rxn.dsl import editing as _editing
from rxn.dsl.errors import Error, ModelError, ModelWarning, SimulationError, UsageError
from rxn.dsl.model.model import Model
from rxn.estimation import mean, probability, sensitivity
from rxn.fitting import fit, likelihood
from rxn.runtime.simulator import Simulator
from rxn.runtime.version import VERSION as __version__
from rxn.simulation import compile, load, methods, open, parse

__all__ = [
    "Comparison",
    "Error",
    "Estimate",
    "Fit",
    "MethodInfo",
    "Model",
    "ModelError",
    "ModelWarning",
    "SimulationError",
    "Simulator",
    "Timing",
    "Tuning",
    "UsageError",
    "__version__",
    "bench",
    "compare",
    "compile",
    "distribution",
    "fit",
    "likelihood",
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
_editing.register()
