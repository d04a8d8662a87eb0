"""Translates Antimony into SBML, with the package `antimony`."""

import re
import threading
from importlib import import_module

from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.source import Source

# Strings, notes and comments match first, so that a word inside one is passed over.
_IMPORT = re.compile(r'"[^"\n]*"|```.*?```|/\*.*?\*/|(?://|#)[^\n]*|(\bimport\b)', re.DOTALL)
_SIGNS = re.compile(
    r"^[ \t]*(?:model[ \t]+\*?\w+[ \t]*\(|end[ \t]*$|\w+[ \t]*:=)"  # a module or an assignment rule
    r"|^[^\n@#]*[-=]>[^\n@#;]*;[ \t]*(?!\w+[ \t]+\w)[\w(][^\n@=>;]*(?:;|$)",  # a reaction whose law follows a semicolon
    re.MULTILINE,
)
_lock = threading.Lock()  # the library keeps its models in globals


def looks_like(text: str) -> bool:
    """Return whether `text` has a statement that is typical of Antimony, and no rate in the manner of `.rxn`."""
    return bool(_SIGNS.search(text)) and not re.search(r"^[^\n#\"]*[-=]>[^\n#;/]*@", text, re.MULTILINE)


def translate(source: Source) -> tuple[str, list[Diagnostic]]:
    """Return the main model of `source` as SBML, and no notices."""
    try:
        antimony = import_module("antimony")
    except ImportError:
        message = f"{source.name} is Antimony, which needs the package 'antimony'"
        raise error_at(None, message, "pip install 'rxn[antimony]'") from None
    for found in _IMPORT.finditer(source.text):
        if found[1]:
            word = Position(source, found.start(), len(found[1]))
            raise error_at(word, "'import' is not supported: a model opens no other file", "paste that file in")
    with _lock:
        try:
            is_loaded = antimony.loadAntimonyString(source.text + "\n") >= 0
            text = is_loaded and antimony.getSBMLString(antimony.getMainModuleName())
            problem = " ".join(antimony.getLastError().split())
        finally:
            antimony.clearPreviousLoads()
    if not text:
        line = re.match(r"Error in model string, line (\d+): *", problem)
        position = Position.of_line(source, int(line[1])) if line else None
        raise error_at(position, f"invalid Antimony: {problem[line.end() if line else 0 :]}")
    return str(text), []
