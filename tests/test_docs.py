"""Runs the examples of each page in order, in a folder that holds the example models."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
from support import ROOT, command

import rxn
from rxn.compiler.methods.registry import METHODS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
_PLAIN_COMMANDS = r'(rxnc? ([-\w .,=:]|"[^"$`]*"|\\\n)+\n)+'
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


@pytest.mark.quick_cases("language", "commands")
@every_page
def test_the_examples_run(page, folder, monkeypatch):
    if page.stem not in ("README", "tutorial"):  # these start in an empty folder
        shutil.copytree(ROOT / "models", folder, dirs_exist_ok=True)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", read(page), re.MULTILINE | re.DOTALL):
        if language == "rxn":
            path = Path(re.search(r"^model (\w+)", code, re.MULTILINE)[1] + ".rxn")
            path.write_text(code, encoding="utf-8")
            assert not rxn.load(path).warnings
        elif language == "c":
            Path(re.match(r"/\* (\S+)", code)[1]).write_text(code)
        elif language == "sh" and re.fullmatch(_PLAIN_COMMANDS, code):
            for line in code.replace("\\\n", " ").splitlines():
                command(*shlex.split(line))
        elif language == "sh":
            done = subprocess.run(["bash", "-euo", "pipefail", "-c", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
        elif language == "python":
            with mock.patch.dict(METHODS):  # one page adds a method
                exec(code, names)
    for name, function in names.items():
        if name.startswith("test_"):
            function()


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", read(page)):
        assert (page.parent / target).exists(), target


def test_every_page_is_in_the_readme_and_on_the_site():
    pages = {page.name for page in PAGES} - {"README.md"}
    assert set(re.findall(r"([\w-]+\.md)\)", read("README.md"))) == pages
    assert set(re.findall(r"- ([\w-]+\.md)", read("mkdocs.yml"))) == pages


def test_every_example_model_is_in_the_gallery():
    models = {path.stem for path in ROOT.glob("models/*.rxn")}
    assert set(re.findall(r"pictures/(\w+)\.png.*models/\1\.rxn", read("docs/gallery.md"))) == models
    assert set(runpy.run_path(str(ROOT / "docs/tools/pictures.py"))["RUN_OPTIONS"]) == models


def test_every_public_name_is_in_the_reference():
    assert set(re.findall(r"::: rxn\.(\w+)", read("docs/api.md"))) == set(rxn.__all__) - {"__version__"}
