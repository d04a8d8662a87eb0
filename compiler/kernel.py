"""Puts a plan, a method and the driver together as one module."""

import hashlib
from dataclasses import dataclass

from rxn.compiler.choice import Choice
from rxn.compiler.driver.loop import Driver
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Builder
from rxn.compiler.ir.memory import Block
from rxn.compiler.job import ASSIST
from rxn.compiler.machine import Target

VECTORS_IN_FLIGHT = 2
"""One vector alone would leave the CPU waiting on its own results."""


@dataclass(frozen=True)
class Kernel:
    source: str
    """LLVM IR, not yet optimised."""
    width: int
    workspace: Block
    tables: Block
    shares_runs: bool
    """Whether it has the entry point `ASSIST`."""

    def key(self, target: Target) -> str:
        """Names the machine code. The IR holds all that the model and this compiler contribute."""
        return hashlib.sha256(f"{target}\n{self.source}".encode()).hexdigest()


def widths(choice: Choice, target: Target) -> list[int]:
    """The numbers of lanes worth compiling for, narrowest first. All give the same runs."""
    return [1, VECTORS_IN_FLIGHT * target.vector_width] if choice.has_lanes else [1]


def generate(choice: Choice, width: int) -> Kernel:
    k = Builder(width)
    Driver(choice.build(Run(k, choice.plan))).write()
    return Kernel(str(k.module), width, k.workspace, k.tables, ASSIST in k.module.globals)
