import tomllib
from fnmatch import fnmatch
from importlib.metadata import EntryPoint

from support import ROOT

import rxn

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
SETUP = PROJECT["tool"]["setuptools"]


def test_the_wheel_gets_every_folder_and_file():
    found = set()
    for top, folder in SETUP["package-dir"].items():
        for path in (ROOT / folder).rglob("[!.]*"):
            if path.is_file() and "__pycache__" not in path.parts:
                found.add(package := ".".join([top, *path.parent.relative_to(ROOT / folder).parts]))
                patterns = ["*.py", *SETUP["package-data"].get(package, [])]
                assert any(fnmatch(path.name, pattern) for pattern in patterns), path
    assert found == set(SETUP["packages"])


def test_the_version_and_the_lexer():
    assert PROJECT["project"]["version"] == rxn.__version__
    ((name, target),) = PROJECT["project"]["entry-points"]["pygments.lexers"].items()
    assert "*.rxn" in EntryPoint(name, target, "pygments.lexers").load().filenames
