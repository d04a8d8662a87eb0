"""Puts a plan, a method and the driver together as one module."""

import hashlib
from dataclasses import dataclass

from rxn.compiler.abi import ASSIST
from rxn.compiler.driver.loop import Driver
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Builder
from rxn.compiler.ir.memory import Block
from rxn.compiler.machine import Target
from rxn.compiler.methods.choice import Choice
from rxn.dsl.gc_pause import collector_paused

VECTORS_IN_FLIGHT = 2
"""One vector alone would leave the CPU waiting on its own results."""


@dataclass(frozen=True)
class Variant(Choice):
    """A choice whose runs are kept or driven in a way of their own."""

    run: type[Run] = Run
    driver: type[Driver] = Driver
    width: int = 0
    """If not 0, the lanes that it has on every CPU."""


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
    if isinstance(choice, Variant) and choice.width:
        return [choice.width]
    return [1, VECTORS_IN_FLIGHT * target.vector_width] if choice.has_lanes else [1]


@collector_paused()
def generate(choice: Choice, width: int) -> Kernel:
    k, variant = Builder(width), Variant(**vars(choice))
    variant.driver(choice.build(variant.run(k, choice.plan))).write()
    return Kernel(str(k.module), width, k.workspace, k.tables, ASSIST in k.module.globals)
