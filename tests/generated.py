"""Runs a piece of generated code on its own."""

import numpy as np

from rxn.compiler import machine
from rxn.compiler.ir import INT, Builder
from rxn.compiler.ir.random import WORDS, Generator


def fill(emit, inputs, width=1):
    """`emit(x, generator)` for each x of `inputs`."""
    values = np.array(inputs, float)
    k = Builder(1)
    address, words = k.scalar("address", np.int64), k.array("generator", WORDS, np.int64)
    with k.function("fill", INT):
        generator, array = Generator(k, [words.at(word) for word in range(WORDS)]), k.outside("values", address)
        generator.seed(k.value(1), k.value(0))
        with k.range(0, len(values), width) as index:
            array.store(index, emit(array.load(index, width), generator), width)
        k.leave(0)
    workspace, tables = k.workspace.allocate(), k.tables.allocate()
    workspace[:8].view(np.int64)[0] = values.ctypes.data
    library = machine.Library(machine.translate(str(k.module), machine.host()))
    library.function("fill")(workspace.ctypes.data, tables.ctypes.data)
    return values
