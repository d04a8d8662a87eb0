import ast

import pytest
from support import ROOT

LAYERS = ["grammar", "dsl", "compiler", "runtime"]


def imports_of(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, (prefix + alias.name).split(".")) for alias in node.names)


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_from_those_above_it(folder):
    allowed = [[layer] for layer in LAYERS[: LAYERS.index(folder) + 1]]
    assert [(path, name) for path, name in imports_of(folder) if name[0] == "rxn" and name[1:2] not in allowed] == []


@pytest.mark.parametrize("folder", ["grammar", "dsl", "runtime", "rxn"])
def test_only_the_compiler_knows_llvm(folder):
    assert [path for path, name in imports_of(folder) if name[0] == "llvmlite"] == []
