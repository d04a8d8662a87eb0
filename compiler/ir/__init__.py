"""A small language over `llvmlite.ir`, in which generated code is written as Python."""

from rxn.compiler.ir.builder import Builder, subroutine
from rxn.compiler.ir.memory import Array
from rxn.compiler.ir.values import FLAG, INT, REAL, Emitter, Operand, Value, Variable

__all__ = ["FLAG", "INT", "REAL", "Array", "Builder", "Emitter", "Operand", "Value", "Variable", "subroutine"]
