"""The rules of the source tree: imports flow one way, and no module uses another's private names."""

import ast
from functools import cache
from graphlib import TopologicalSorter

import pytest
from support import ROOT

LAYERS = ["grammar", "dsl", "compiler", "runtime", "analysis", "api"]
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}


@cache
def modules():
    """The path and the syntax tree of every module, by its installed name."""
    found = {}
    for path in (path.relative_to(ROOT) for layer in LAYERS for path in (ROOT / layer).rglob("*.py")):
        parts = [part for part in path.with_suffix("").parts if part not in ("api", "__init__")]
        found[".".join(["rxn", *parts])] = path, ast.parse((ROOT / path).read_text(encoding="utf-8"))
    return found


@cache
def imports_of(module):
    """The modules that it imports anywhere: at the top, in a function, or for type checking."""
    found = set()
    for node in ast.walk(modules()[module][1]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in modules() else node.module for name in inner}
    return found


def layer_of(module):
    return modules()[module][0].parts[0]


def own_imports():
    return [(module, other) for module in modules() for other in imports_of(module) if other in modules()]


def test_a_layer_imports_only_from_those_before_it():
    assert len(own_imports()) > 500
    assert [(a, b) for a, b in own_imports() if LAYERS.index(layer_of(b)) > LAYERS.index(layer_of(a))] == []


def test_there_are_no_import_cycles():
    order = list(TopologicalSorter({module: imports_of(module) for module in modules()}).static_order())
    assert set(order) >= set(modules())


def test_the_model_imports_no_reader_and_no_printer():
    allowed = ("rxn.dsl.model", "rxn.dsl.errors", "rxn.dsl.source")
    assert [(a, b) for a, b in own_imports() if a.startswith("rxn.dsl.model") and not b.startswith(allowed)] == []


def test_only_the_compiler_knows_llvm():
    users = {layer_of(module) for module in modules() if any(n.startswith("llvmlite") for n in imports_of(module))}
    assert users == {"compiler"}


def foreign_private_names(tree):
    """Private names that a module imports, or reads from another object without defining them itself."""

    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS

    nodes = list(ast.walk(tree))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    own |= {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")}
    imported = [alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    return [*filter(is_private, imported), *(n.attr for n in attributes if is_private(n.attr) and n.attr not in own)]


@pytest.mark.parametrize("code", ["from a import _b", "simulator._program.plan"])
def test_a_use_of_a_private_name_is_found(code):
    assert len(foreign_private_names(ast.parse(code))) == 1


def test_no_module_uses_the_private_names_of_another():
    assert [(module, name) for module, (_, tree) in modules().items() for name in foreign_private_names(tree)] == []
