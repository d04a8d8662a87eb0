"""Translates BNGL into a `.net` file, with the BNG2.pl that comes in the package `bionetgen`.

BNG2.pl runs the arguments of an action as Perl. So it is given the model's blocks, and only those actions that define
the network, with arguments that are plain values.
"""

import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.source import Source

_SIGNS = re.compile(r"^[ \t]*begin[ \t]+reaction[ \t]+rules", re.MULTILINE)
_BLOCKS = (
    *("parameters", "functions", "molecule types", "compartments", "species", "seed species", "observables"),
    *("reaction rules", "energy patterns", "population types", "population maps"),
)
_ACTION = re.compile(r"(?:\d+\s+)?(\w+)\s*\((.*)\)\s*;?")
_VALUE = r"""(?:[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?|"[\w .+-]*"|'[\w .+-]*'|\w+(?=\s*=>))"""
_PLAIN = re.compile(rf"(?:{_VALUE}(?![\w.])|=>|[\s,{{}}])*", re.ASCII)
_LIMIT = re.compile(r"""\b(max_iter|max_agg|max_stoich|check_iso)["']?\s*=>\s*(\{[^{}]*\}|[^,{}]+)""")
_SETTERS = ("setParameter", "setConcentration", "addConcentration", "setVolume")
_DEFAULT_ITERATIONS = 100
_FOLDERS = {"darwin": "bng-mac", "win32": "bng-win"}


def looks_like(text: str) -> bool:
    """Return whether `text` has rules, and not yet the reactions that they generate."""
    return bool(_SIGNS.search(text)) and not re.search(r"^[ \t]*begin[ \t]+reactions", text, re.MULTILINE)


def translate(source: Source) -> tuple[str, list[Diagnostic]]:
    """Return the network of `source` as a `.net` file, and notices of the actions that would have changed the model."""
    command = _command(source)
    script = _Script(source)
    with TemporaryDirectory(prefix="rxn-") as folder:
        (Path(folder) / "model.bngl").write_text(script.text(), encoding="utf-8")
        done = subprocess.run(
            [*command, "model.bngl"],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
        network = Path(folder) / "model.net"
        if done.returncode or not network.exists():
            lines = done.stdout.strip().splitlines()
            faults = [line for line in lines if re.match(r"ERROR|ABORT", line)] or lines[-3:]
            line = re.search(r"at line (\d+)", "\n".join(lines))
            message = f"BioNetGen cannot generate the network: {' '.join(' '.join(faults[:3]).split())}"
            raise error_at(Position.of_line(source, int(line[1])) if line else None, message)
        sizes = re.findall(r"^Iteration +\d+: +(\d+) species", done.stdout, re.MULTILINE)
        if len(sizes) > _DEFAULT_ITERATIONS and sizes[-1] != sizes[-2] and "max_iter" not in script.limits:
            message = f"the network of {source.name} is still growing after {_DEFAULT_ITERATIONS} rounds of its rules"
            raise error_at(None, message, "limit it with max_stoich, max_agg or max_iter in generate_network")
        return network.read_text(encoding="utf-8", errors="replace"), script.notices


def _command(source: Source) -> list[str]:
    # The package is slow to import, and only its files are needed.
    package = find_spec("bionetgen")
    folders = (package.submodule_search_locations or []) if package else []
    scripts = (Path(folder, _FOLDERS.get(sys.platform, "bng-linux"), "BNG2.pl") for folder in folders)
    script, perl = next(filter(Path.exists, scripts), None), shutil.which("perl")
    if script is None:
        message = f"{source.name} is BNGL, which needs the package 'bionetgen'"
        raise error_at(None, message, "pip install 'rxn[bngl]', or load the .net file that BioNetGen writes")
    if perl is None:
        raise error_at(None, f"{source.name} is BNGL, which needs Perl to run BioNetGen", "install perl")
    return [perl, str(script)]


class _Script:
    """The statements of a file that define its network, each on the line where it was."""

    def __init__(self, source: Source) -> None:
        self._source, self._lines = source, [""] * (source.text.count("\n") + 1)
        self.notices: list[Diagnostic] = []
        self.limits: dict[str, str] = {}
        self._generates, self._network_free = False, 0
        block = ""
        for number, statement in _statements(source.text):
            words = " ".join(statement.split())
            if marker := re.fullmatch(r"(begin|end) (.*)|begin.*", words):
                if marker[2] not in (*_BLOCKS, "model", "actions", "protocol"):
                    raise error_at(Position.of_line(source, number), f"'{words}' is not a block of BNGL")
                if block and (marker[1], marker[2]) != ("end", block):
                    raise error_at(Position.of_line(source, number), f"expected 'end {block}'")
                block = marker[2] if marker[1] == "begin" and marker[2] != "model" else ""
                self._lines[number - 1] = "" if marker[2] in ("actions", "protocol") else words
            elif block in _BLOCKS or (not block and re.match(r"(?i)(parameter|param|par) \w", words)):
                self._lines[number - 1] = statement
            elif block != "protocol":
                self._add_action(number, words)
        if self._network_free and not self._generates:
            message = "this model is simulated without a network, and rxn needs one"
            hint = "if the network is finite, add generate_network({})"
            raise error_at(Position.of_line(source, self._network_free), message, hint)

    def text(self) -> str:
        limits = "".join(f",{name}=>{value}" for name, value in self.limits.items())
        return "\n".join([*self._lines, f"generate_network({{overwrite=>1{limits}}})", ""])

    def _add_action(self, number: int, statement: str) -> None:
        position, action = Position.of_line(self._source, number), _ACTION.fullmatch(statement)
        if not action:
            raise error_at(position, "this is neither in a block nor an action")
        name, arguments = action.groups()
        if name.startswith("read"):
            raise error_at(position, f"'{name}' is not supported: a model opens no other file", "paste that file in")
        is_first_network = name == "generate_network" and not self._generates
        if is_first_network or name in ("setOption", "substanceUnits"):
            if not _PLAIN.fullmatch(arguments):
                raise error_at(position, f"the arguments of '{name}' must be plain numbers and names")
            if is_first_network:
                self._generates, self.limits = True, dict(_LIMIT.findall(arguments))
            else:
                self._lines[number - 1] = f"{name}({arguments})"
        elif name in _SETTERS:
            message = f"'{name}' is not carried out: only the network is generated"
            self.notices.append(Diagnostic(message, position, "give the value with --set", "notice"))
        elif name == "simulate_nf" or re.search(r"""method\s*=>\s*["']nf["']""", arguments):
            self._network_free = number


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement and the number of its first line, without comments and with continued lines joined."""
    statement, first = "", 0
    for number, line in enumerate([*text.split("\n"), ""], 1):
        first = first if statement else number
        statement += line.partition("#")[0]
        if statement.rstrip().endswith("\\"):
            statement = statement.rstrip()[:-1]
            continue
        if statement.strip():
            yield first, statement.strip()
        statement = ""
