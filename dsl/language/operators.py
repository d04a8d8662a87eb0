"""Turns the operators of a parsed expression into operations."""

from functools import reduce
from itertools import pairwise

from lark import Token

from rxn.dsl.language.statements import Node
from rxn.dsl.model.maths.expressions import Expr, apply, total

RULES = ("sum", "signed", "product", "comparison", "expr", "conjunction", "power", "inverse", "choice")
"""The rules of the grammar that `combine` takes."""
_SIGNS = {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_ASCII = str.maketrans(_SIGNS)


def ascii_signs(text: str) -> str:
    return text.translate(_ASCII)


def signs_of(node: Node) -> list[str]:
    """Return the operators among the children of a node, in ASCII."""
    return [ascii_signs(part) for part in node.children if isinstance(part, Token)]


def reduced(name: str, terms: list[Expr]) -> Expr:
    """Return the sum of the terms, or the chain of another operation on them."""
    return total(terms) if name == "sum" else reduce(lambda a, b: apply(name, a, b), terms)


def combine(rule: str, signs: list[str], args: list[Expr]) -> Expr:
    """Return the expression that a rule of the grammar makes of its operators and operands."""
    match rule:
        case "sum":
            return total(-arg if sign == "-" else arg for sign, arg in zip(["+", *signs], args, strict=True))
        case "signed":
            return -args[0] if signs == ["-"] else args[0]
        case "product":
            result = args[0]
            for sign, arg in zip(signs, args[1:], strict=True):
                result = apply(sign, result, arg)
            return result
        case "comparison":
            return reduced("and", [apply(sign, *pair) for sign, pair in zip(signs, pairwise(args), strict=True)])
        case "expr" | "conjunction":
            return reduced("or" if rule == "expr" else "and", args)
    return apply({"power": "^", "inverse": "not", "choice": "if"}[rule], *args)
