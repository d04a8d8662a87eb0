"""The one list of methods. The commands, `auto`, the docs' table and the tests all read it."""

from rxn.compiler.methods.approximate import APPROXIMATE
from rxn.compiler.methods.exact import EXACT
from rxn.compiler.methods.ode import DETERMINISTIC
from rxn.compiler.methods.slow_scale import SLOW_SCALE
from rxn.compiler.methods.spatial import SPATIAL

METHODS = {method.name: method for method in [*EXACT, *APPROXIMATE, SLOW_SCALE, *DETERMINISTIC, *SPATIAL]}
