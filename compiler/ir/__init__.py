"""A small language over `llvmlite.ir`, in which generated code is written as Python."""

from rxn.compiler.ir.builder import Builder, subroutine
from rxn.compiler.ir.memory import Array
from rxn.compiler.ir.values import FLAG, INT, REAL, Operand, Value, Variable

__all__ = ["FLAG", "INT", "REAL", "Array", "Builder", "Operand", "Value", "Variable", "subroutine"]
