"""The approximate methods for well-mixed models."""

from rxn.compiler.registry.info import MethodInfo

APPROXIMATE: list[MethodInfo] = []
