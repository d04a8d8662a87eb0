"""A model compiled for one method, whose kernels are generated and loaded when they are first needed."""

import threading
from collections.abc import Callable, Mapping
from functools import partial

from rxn.compiler import cpu_levels, machine, pipeline
from rxn.compiler.abi import ENTRY, EVIDENCE
from rxn.compiler.methods.choice import Choice
from rxn.compiler.plan.plan import Semantics
from rxn.runtime import cache

_MIN_RUNS_FOR_LANES = 4
"""The fewest runs per thread for which the SIMD kernel is used. Fewer finish sooner one after another."""
_MIN_CHANNELS_FOR_TWO_RUNS = 10
"""With a kernel of one vector, lanes pay from three runs on, and from two if a step has this many channels."""


class LoadedKernel:
    """A kernel's machine code, loaded into this process."""

    def __init__(self, generated: pipeline.Kernel, code: bytes) -> None:
        self.width, self.workspace = generated.width, generated.workspace
        self._tables = generated.tables.allocate()
        self._library = machine.Library(code)
        self._entry, self._tables_address = self._library.function(ENTRY), self._tables.ctypes.data
        self.shares_runs = generated.shares_runs
        self.gives_evidence = EVIDENCE in self.workspace.offsets

    def bound(self, entry: str, workspace_address: int) -> Callable[[], int]:
        """Return the named entry point as a function of no arguments, which works on the given workspace."""
        return partial(self._library.function(entry), workspace_address, self._tables_address)

    def __call__(self, workspace_address: int) -> int:
        return self._entry(workspace_address, self._tables_address)


class Program:
    """The kernels of one plan and method, one for each SIMD width in `widths`. Threads may share a program."""

    def __init__(self, choice: Choice, known_code: Mapping[str, bytes] | None = None, cpu: str | None = None) -> None:
        self.cpu = cpu_levels.requested(cpu)
        self.target = cpu_levels.target(self.cpu)
        self.choice, self.plan = choice, choice.plan
        self.widths = pipeline.widths(self.choice, self.target)
        self._known_code = known_code or {}
        self._code: dict[int, tuple[str, bytes]] = {}
        self._loaded: dict[int, LoadedKernel] = {}
        self._lock = threading.Lock()

    def generate(self, width: int) -> pipeline.Kernel:
        """Return the LLVM IR and the memory layout of the kernel with `width` lanes."""
        return pipeline.generate(self.choice, width)

    def kernel(self, width: int) -> LoadedKernel:
        """Return the kernel with `width` lanes, and compile it if this is its first use."""
        with self._lock:
            if width not in self._loaded:
                cpu_levels.check_can_run(self.cpu)
                generated = self.generate(width)
                self._code[width] = self._translate(generated)
                self._loaded[width] = LoadedKernel(generated, self._code[width][1])
            return self._loaded[width]

    def all_code(self) -> dict[str, bytes]:
        """Return the machine code of every width, by its key. This CPU need not be able to run it."""
        return dict(self._code.get(width) or self._translate(self.generate(width)) for width in self.widths)

    def _translate(self, generated: pipeline.Kernel) -> tuple[str, bytes]:
        """Return a kernel's key and its machine code, which is known already, in the cache, or made by LLVM."""
        key = generated.key(self.target)
        code = self._known_code.get(key) or cache.fetch(key)
        if code is None:
            code = pipeline.translate(generated, self.target)
            cache.store(key, code)
        return key, code

    def prepare(self) -> None:
        """Compile the kernels that a first call is likely to need. A deterministic model is mostly run once."""
        self.kernel(self.widths[0])
        if self.plan.semantics is not Semantics.DETERMINISTIC:
            self.kernel(self.widths[-1])

    def kernel_for(self, runs: int, threads: int) -> LoadedKernel:
        """Return the kernel that finishes this many runs soonest on this many threads."""
        fewest = 2 if len(self.plan.channels) >= _MIN_CHANNELS_FOR_TWO_RUNS else 3
        for width in self.widths[1:-1]:
            if fewest * threads <= runs <= width * threads:
                return self.kernel(width)
        return self.kernel(self.widths[-1] if runs >= _MIN_RUNS_FOR_LANES * threads else 1)
