"""Runs the examples of each page in order, in a folder that holds the example models."""

import os
import re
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

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_PLAIN_COMMANDS = r'(rxnc? ([-\w .,=:]|"[^"$`]*")+\n)+'
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@pytest.mark.quick_cases("language", "commands")
@every_page
def test_the_examples_run(page, folder, monkeypatch):
    if page.stem != "README":
        shutil.copytree(ROOT / "models", folder, dirs_exist_ok=True)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {"__name__": "example"}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if language == "rxn":
            path = Path(re.search(r"^model (\w+)", code, re.MULTILINE)[1] + ".rxn")
            path.write_text(code)
            assert not rxn.load(path).warnings
        elif language == "c":
            Path(re.match(r"/\* (\S+)", code)[1]).write_text(code)
        elif language == "sh" and re.fullmatch(_PLAIN_COMMANDS, code):
            for line in code.splitlines():
                command(*shlex.split(line))
        elif language == "sh":
            done = subprocess.run(["bash", "-euo", "pipefail", "-c", code], capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
        elif language == "python":
            with mock.patch.dict(METHODS):  # one page adds a method
                exec(code, names)


@every_page
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
