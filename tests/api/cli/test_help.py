import re
import shlex

import pytest
import typer
from support import command

import rxn
from rxn.cli import rxn as running
from rxn.cli import rxnc as compiling

PROGRAMS = {"rxn": typer.main.get_command(running.app), "rxnc": typer.main.get_command(compiling.app)}


@pytest.mark.parametrize(("program", "name"), [(p, name) for p, group in PROGRAMS.items() for name in group.commands])
def test_each_command_has_an_example_that_parses(program, name):
    found = PROGRAMS[program].commands[name]
    example = shlex.split(re.search("Example: (.*)", found.help)[1].partition(" > ")[0])
    assert example[:2] == [program, name]
    found.make_context(name, example[2:])


def test_the_version():
    assert command("rxnc", "--version").stdout == f"rxn {rxn.__version__}\n"


@pytest.mark.parametrize(("typed", "offered"), [("rxn run --res", "--resume"), ("rxnc compile -m rss", "rssa")])
def test_completion(monkeypatch, typed, offered):
    program, *words = typed.split()
    monkeypatch.setenv(f"_{program.upper()}_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", typed)
    monkeypatch.setenv("COMP_CWORD", str(len(words)))
    assert command(program).stdout.split() == [offered]
