"""rxn compiles a chemical reaction network into its own stochastic simulator."""

from rxn._api import compile, load, methods, parse
from rxn._judging import *  # noqa: F403
from rxn._questions import *  # noqa: F403
from rxn._stored import *  # noqa: F403
from rxn.dsl.errors import Error, ModelError, ModelWarning, SimulationError
from rxn.dsl.model import Model
from rxn.runtime.results import VERSION
from rxn.runtime.simulator import Simulator

__version__ = VERSION
del VERSION

__all__ = [
    "Error",
    "Model",
    "ModelError",
    "ModelWarning",
    "SimulationError",
    "Simulator",
    "compile",
    "load",
    "methods",
    "parse",
]
