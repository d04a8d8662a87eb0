"""A model compiled for one method: its kernels, loaded as they are needed."""

import threading
from collections.abc import Callable, Mapping
from functools import partial

from rxn.compiler import machine, pipeline
from rxn.compiler.abi import ENTRY
from rxn.compiler.methods.choice import Choice
from rxn.runtime import cache

_MIN_RUNS_FOR_LANES = 4
"""On one thread. Fewer finish sooner one after another."""


class LoadedKernel:
    def __init__(self, generated: pipeline.Kernel, known_code: Mapping[str, bytes]) -> None:
        self.width, self.workspace = generated.width, generated.workspace
        self.key = generated.key(machine.host())
        code = known_code.get(self.key) or cache.fetch(self.key)
        if code is None:
            code = machine.translate(generated.source, machine.host())
            cache.store(self.key, code)
        self.code = code
        self._tables = generated.tables.allocate()
        self._library = machine.Library(code)
        self._entry, self._tables_address = self._library.function(ENTRY), self._tables.ctypes.data
        self.shares_runs = generated.shares_runs

    def bound(self, entry: str, workspace_address: int) -> Callable[[], int]:
        """Another entry point, ready to call."""
        return partial(self._library.function(entry), workspace_address, self._tables_address)

    def __call__(self, workspace_address: int) -> int:
        return self._entry(workspace_address, self._tables_address)


class Program:
    def __init__(self, choice: Choice, known_code: Mapping[str, bytes] | None = None) -> None:
        self.choice, self.plan = choice, choice.plan
        self.widths = pipeline.widths(self.choice, machine.host())
        self._known_code = known_code or {}
        self._loaded: dict[int, LoadedKernel] = {}
        self._lock = threading.Lock()

    def generate(self, width: int) -> pipeline.Kernel:
        return pipeline.generate(self.choice, width)

    def kernel(self, width: int) -> LoadedKernel:
        with self._lock:
            if width not in self._loaded:
                self._loaded[width] = LoadedKernel(self.generate(width), self._known_code)
            return self._loaded[width]

    def all_kernels(self) -> list[LoadedKernel]:
        return [self.kernel(width) for width in self.widths]

    def kernel_for(self, runs: int, threads: int) -> LoadedKernel:
        return self.kernel(self.widths[-1] if runs >= _MIN_RUNS_FOR_LANES * threads else 1)
