"""Reads the compartments of a `.rxn` file, and the `in NAME` that puts a species or a reaction in one."""

from collections.abc import Collection, Iterator

from lark import Token

from rxn.dsl.errors import error_at, nearest
from rxn.dsl.language.names import Resolver, Scope
from rxn.dsl.language.statements import Node, unquote
from rxn.dsl.model.maths.expressions import names_in
from rxn.dsl.model.model import ContinuousVariable, Declaration, Formula, Parameter


def read_compartment(names: Resolver, written: Node | Token | None, scope: Scope) -> str:
    """Return the compartment after `in`, or an empty string if there is no `in` or it is left to name a region."""
    if written is None or (isinstance(written, Token) and (not names.compartments or written in names.regions)):
        return ""
    token, indices = (
        (written, []) if isinstance(written, Token) else (written.children[0], written.children[1].children)
    )
    name = names.member(token, indices, scope)
    if name not in names.compartments and unquote(token) not in names.statements.unread_names:
        hint = nearest(name, names.compartments) or f"declare it: compartment {name} = 1 [fL]"
        raise error_at(names.at(written), f"unknown compartment '{name}'", hint)
    return name


def with_growing_sizes(declared: list[Declaration], compartments: Collection[str]) -> Iterator[Declaration]:
    """Yield the declarations, with a formula in place of each compartment's parameter that follows a variable."""
    by_name = {each.name: each for each in declared} if compartments else {}

    def follows_variable(start: Declaration) -> bool:
        seen, stack = {start.name}, [start]  # cycles are refused only later
        while stack:
            if isinstance(each := stack.pop(), ContinuousVariable):
                return True
            new = [n for n in names_in(each.value) if n in by_name and n not in seen]
            seen.update(new)
            stack += [by_name[name] for name in new]
        return False

    for each in declared:
        grows = each.name in compartments and isinstance(each, Parameter) and follows_variable(each)
        yield Formula(each.name, each.value, position=each.position) if grows else each
