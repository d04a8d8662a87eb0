"""Finds how far a unit reaches over the numbers before it, as in `2 * 10^6 [1/(M*s)]`."""

from lark import Token, Tree

from rxn.dsl.errors import Position, error_at
from rxn.dsl.language.statements import Node, locate
from rxn.dsl.source import Source


def split_unit(source: Source, node: Node) -> tuple[Node, Token] | None:
    """Return the value and the unit of `10^-7 [M]`, `2 * 10^6 [nM]` or `(n + 1) [nM]`, or None for any other node."""
    if node.data == "measured" or (node.data in ("power", "product") and _is_power_with_unit(node.children[-1], node)):
        found = _split(node)
        if not found and node.data == "power":
            hint = "put brackets around all that it measures, as in (n^2) [nM]"
            raise error_at(locate(source, node), "this unit would belong to the exponent", hint)
        return found
    return None


def unit_of(node: Node) -> Token | None:
    """Return the unit of a node that is one value with a unit, or None for any other."""
    found = _split(node)
    return found[1] if found else None


def fractions(source: Source, product: Node) -> dict[int, Position]:
    """Return where a product holds a fraction such as `1/2 [h]`, by the index of the child that has the unit."""
    parts: list[Node] = [None, *product.children]
    found = {}
    for index in range(3, len(parts), 2):
        before, left, sign, right = parts[index - 3 : index + 1]
        if not _is_numeric(left) or not _split(right):
            continue
        span = locate(source, Tree("product", [left, right]))
        if "(" in span.text.partition("[")[0].rpartition(sign)[2]:
            continue
        if before == "/" and sign != "/" and right.data == "power" and not _is_numeric(parts[index - 4]):
            raise error_at(span, "this can be read in two ways", f"to divide by all of it, write ({span.text})")
        if before != "/" and sign == "/" and right.children[0] != "1":  # `/ 1 [nM]` only ever divides by the unit
            found[index - 1] = span
    return found


def _is_power_with_unit(last: Node, node: Node) -> bool:
    if node.data != "power" and last.data != "power":
        return False
    while last.data in ("signed", "power"):
        last = last.children[-1]
    return last.data == "measured" or (last.data == "number" and not _is_numeric(last))


def _is_numeric(node: Node) -> bool:
    """Return whether a node is a number, or a sign or power of numbers, with no unit."""
    if node.data == "number":
        return not any(node.children[1:])
    return node.data in ("signed", "power") and all(isinstance(c, Token) or _is_numeric(c) for c in node.children)


def _split(node: Node) -> tuple[Node, Token] | None:
    """Return a node without the unit at its end, and that unit, if only numbers stand before it."""
    *before, last = node.children
    if node.data in ("number", "measured"):
        return (Tree("number", before) if node.data == "number" else before[0], last) if before and last else None
    if node.data not in ("signed", "power", "product") or "/" in before:
        return None
    inner = all(isinstance(part, Token) or _is_numeric(part) for part in before) and _split(last)
    return (Tree(node.data, [*before, inner[0]]), inner[1]) if inner else None
