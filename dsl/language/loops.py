"""Writes out the statements of a `for`, and the members of a family."""

from collections.abc import Iterator

from lark import Tree

from rxn.dsl.language import families
from rxn.dsl.language.names import Resolver, Scope
from rxn.dsl.language.statements import Node, unquote

LOOPS = ("block", "each")


def unrolled(names: Resolver, nodes: list[Node], scope: Scope, only: str = "") -> Iterator[tuple[Node, Scope]]:
    """Yield each statement with its loop variables, skipping loops that hold no statement of the kind `only`."""
    for node in nodes:
        if node.data not in LOOPS:
            yield node, scope
        elif node.children[1:] and (not only or any(node.find_data(only))):
            with names.report:
                for inner in names.scopes(node.children[0], scope):
                    yield from unrolled(names, node.children[1:], inner, only)


def members(names: Resolver, item: Node, scope: Scope) -> Iterator[tuple[str, Scope]]:
    """Yield the names that `S`, `S[i]`, `S[1..N]` or `S[i in 1..N]` declares."""
    token, extents = item.children[0], item.children[1].children if item.children[1] else []
    if not any(extent.data in ("loop", "range") for extent in extents):
        yield names.member(token, extents, scope), scope
        return
    loops = []
    for axis, extent in enumerate(extents):
        span = extent if extent.data == "range" else Tree("range", [extent, extent])
        loops.append(extent if extent.data == "loop" else Tree("loop", [token.update(value=f"#{axis}"), span]))
    for inner in names.scopes(Tree("loops", loops), scope):
        indices = [int(inner[unquote(str(loop.children[0]))].value) for loop in loops]
        yield families.member_name(unquote(token), indices), inner
