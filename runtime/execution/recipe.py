"""What it takes to make the same program on another machine, or on another day."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from rxn.compiler.methods.choice import choose
from rxn.dsl.formats import read_source
from rxn.dsl.source import Source
from rxn.runtime.execution.inputs import Inputs
from rxn.runtime.program import Program

_lock = threading.Lock()


@dataclass(frozen=True)
class Recipe:
    source: Source
    method: str
    options: Mapping[str, object]

    def prepared(self) -> tuple[Program, Inputs]:
        """Made once in a process, however many of its threads ask."""
        with _lock:
            return _prepared(self.source, self.method, tuple(sorted(self.options.items())))


@lru_cache(maxsize=8)
def _prepared(source: Source, method: str, options: tuple[tuple[str, object], ...]) -> tuple[Program, Inputs]:
    program = Program(choose(read_source(source), method, dict(options)))
    return program, Inputs(program.plan)
