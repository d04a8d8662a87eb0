"""The stages of the compiler, which the runtime calls in this order:

    choice = plan(model, "auto", {})                 # a Model        ->  a method, and the Plan that it runs
    kernel = generate(choice, width)                 # those          ->  LLVM IR, and the layout of its memory
    code = translate(kernel, machine.host())         # the IR         ->  machine code

`rxn.compiler.abi` says how that code is called.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass

from rxn.compiler import machine
from rxn.compiler.abi import ASSIST
from rxn.compiler.driver.loop import Driver
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Builder
from rxn.compiler.ir.memory import Block
from rxn.compiler.machine import Target
from rxn.compiler.methods.choice import Choice, choose
from rxn.dsl.gc_pause import collector_paused
from rxn.dsl.model.model import Model

VECTORS_IN_FLIGHT = 2
"""The SIMD vectors that a kernel steps together. With only one, the CPU would wait for each result."""


@dataclass(frozen=True)
class Variant(Choice):
    """A choice that replaces the run's state or the driver, as estimators and the firing log do."""

    run: type[Run] = Run
    driver: type[Driver] = Driver
    width: int = 0
    """If not 0, the number of lanes, which is then the same on every CPU."""


@dataclass(frozen=True)
class Kernel:
    """The generated code of one model, method and width, with the layout of its two blocks of memory."""

    source: str
    """LLVM IR, not yet optimised."""
    width: int
    workspace: Block
    tables: Block
    shares_runs: bool
    """Whether the kernel has the entry point `ASSIST`."""
    is_straight_line: bool
    """Whether its time goes into straight-line arithmetic, which gains nothing from a full and slow optimisation."""

    def key(self, target: Target) -> str:
        """Return the key of the machine code in a cache. The IR holds all that the model and compiler contribute."""
        return hashlib.sha256(f"{target}\n{self.source}".encode()).hexdigest()


def plan(model: Model, method: str, options: Mapping[str, object]) -> Choice:
    """Stage 1: return the method that will run the model, its checked options, and the model's `Plan`.

    A method that cannot support the model is refused here, and `auto` becomes a particular method.
    """
    return choose(model, method, options)


@collector_paused()
def generate(choice: Choice, width: int) -> Kernel:
    """Stage 2: return the IR of a kernel that simulates `width` runs at once, one in each SIMD lane.

    The method writes the loop that fires reactions, and the driver writes all the rest around it.
    """
    k, variant = Builder(width), Variant(**vars(choice))
    method = choice.build(variant.run(k, choice.plan))
    variant.driver(method).write()
    return Kernel(str(k.module), width, k.workspace, k.tables, ASSIST in k.module.globals, method.is_straight_line)


def translate(kernel: Kernel, target: Target, form: str = "object") -> bytes:
    """Stage 3: return the kernel optimised for `target`, as `object` code, or as `asm` or `llvm` text to read."""
    return machine.translate(kernel.source, target, form, lightly=kernel.is_straight_line)


def widths(choice: Choice, target: Target) -> list[int]:
    """Return the numbers of lanes worth compiling for, narrowest first. All give the same runs."""
    if isinstance(choice, Variant) and choice.width:
        return [choice.width]
    if not choice.has_lanes:
        return [1]
    # A step of one vector is much the shorter, which serves an exact method when the runs fit in it.
    return [1, *[target.vector_width] * choice.method.exact, VECTORS_IN_FLIGHT * target.vector_width]
