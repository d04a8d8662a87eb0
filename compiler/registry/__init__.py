"""The one list of methods. The commands, `auto`, the docs' table and the tests all read it."""

from rxn.compiler.registry.approximate import APPROXIMATE
from rxn.compiler.registry.exact import EXACT
from rxn.compiler.registry.spatial import SPATIAL

METHODS = {method.name: method for method in [*EXACT, *APPROXIMATE, *SPATIAL]}
