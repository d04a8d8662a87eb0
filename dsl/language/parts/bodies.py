"""Reads the statements of a `.rxn` file that describe bodies."""

from collections.abc import Callable
from dataclasses import replace

from lark import Token

from rxn.dsl.errors import error_at, nearest
from rxn.dsl.language.loops import members, unrolled
from rxn.dsl.language.names import Scope
from rxn.dsl.language.parts.reactions import read_reaction
from rxn.dsl.language.parts.space import SpaceReader
from rxn.dsl.language.statements import Node, unquote
from rxn.dsl.model.bodies import ITSELF, Body, BodyPlacement, Rule, content
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr
from rxn.dsl.model.model import Reaction, Species
from rxn.dsl.model.space import within

_ACTIONS = {
    "absorb": "absorb",
    "vanish": "vanish",
    "become": "become KIND",
    "convert": "convert SPECIES",
    "release": "release SPECIES, release 3 SPECIES or release (EXPRESSION) SPECIES",
}


class BodyReader:
    """Collects the kinds of body, and the bodies that `place` statements put in the space."""

    def __init__(self, space: SpaceReader) -> None:
        self.space, self.names, self.at = space, space.names, space.at
        self.bodies: list[Body] = []
        self.places: list[BodyPlacement] = []
        self._items: dict[str, list[tuple[str, str, Node, Scope]]] = {}

    def declare(self, node: Node, take_name: Callable[[str, Token], None]) -> None:
        """Declare a kind of body and its species, which formulas anywhere in the file may sum."""
        token, _, *statements = node.children
        kind = unquote(token)
        take_name(kind, token)
        self.names.built_in[kind] = within(ITSELF, kind)
        contents, items = self.names.bodies.setdefault(kind, {}), self._items.setdefault(kind, [])
        for statement, scope in unrolled(self.names, statements, {}, only="declare"):
            for item in statement.children[1:] if statement.data == "declare" else ():
                with self.names.report:
                    for name, inner in members(self.names, item, scope):
                        if name in contents or name == "time":
                            raise error_at(self.at(item), f"'{name}' is declared twice", "choose another name")
                        contents[name] = content(name)
                        items.append((statement.children[0], name, item, inner))

    def read(self, node: Node, scope: Scope) -> None:
        self.space.require(node)
        if node.data == "place":
            self.places.append(self._place(node, scope))
        elif scope:
            raise error_at(self.at(node), "this cannot stand inside a 'for'", "move it out of the loop")
        elif unquote(node.children[0]) in self._items:
            self.bodies.append(self._body(*node.children))

    def _place(self, node: Node, scope: Scope) -> BodyPlacement:
        many, token, region, point = node.children
        count = self.names.whole_number(self.names.expression(many, scope), many) if many else 1
        if count < 0 or (point and (count > 1 or region)):
            message = "cannot place fewer than no bodies" if count < 0 else "a point takes one body, and no region"
            raise error_at(self.at(node), message, "write place 3 KIND in REGION, or place KIND at (1, 2)")
        coordinates = tuple(self.names.expression(axis, scope) for axis in point.children) if point else ()
        return BodyPlacement(self._kind(token), count, self.space.region(region), coordinates, self.at(node))

    def _kind(self, token: Token) -> str:
        kind = unquote(token)
        if kind not in self.names.bodies and kind not in self.names.statements.unread_names:
            hint = nearest(kind, self.names.bodies) or f"declare it: body {kind} radius 1"
            raise error_at(self.at(token), f"unknown body '{kind}'", hint)
        return kind

    def _body(self, token: Token, settings: Node, *statements: Node) -> Body:
        kind, names = unquote(token), self.names
        given = {str(key): names.expression(value, {}) for key, value in (each.children for each in settings.children)}
        if len(given) < len(settings.children):
            raise error_at(self.at(settings.children[-1]), "this is given twice")
        if "radius" not in given:
            raise error_at(self.at(token), f"'{kind}' has no radius", f"write body {kind} radius 1")
        species, reactions, rules = list[Species](), list[Reaction](), list[Rule]()
        for item in self._items[kind]:
            with names.report:
                species.append(self._species(*item))
        for node, scope in unrolled(names, list(statements), names.bodies[kind]):
            with names.report:
                if node.data == "reaction":
                    reactions += read_reaction(self.space, node, scope)
                elif node.data == "contact" or (node.data == "when" and not any(node.children[1:3])):
                    rules.append(self._rule(node, scope))
                elif node.data == "volume" and "volume" not in given:
                    given["volume"] = names.expression(node.children[0], {})
                elif node.data != "declare":
                    hint = "a body holds species, one volume, reactions, 'on contact' and plain 'when'"
                    raise error_at(self.at(node), "this cannot stand inside a body", hint)
        sizes = given["radius"], given.get("diffusion", ZERO), given.get("volume")
        return Body(kind, *sizes, tuple(species), tuple(reactions), tuple(rules), self.at(token))

    def _species(self, declared_as: str, name: str, item: Node, scope: Scope) -> Species:
        token, _, value, *placed = item.children
        if not declared_as.endswith("species"):
            raise error_at(self.at(token), f"'{declared_as}' cannot stand inside a body", "move it out")
        if any(placed):
            raise error_at(self.at(token), "a body is well mixed, so its species are not placed")
        amount = self.names.expression(value, scope) if value else ZERO
        return Species(name, amount, "fixed" in declared_as, "rounded" in declared_as, self.at(token))

    def _rule(self, node: Node, scope: Scope) -> Rule:
        def value(written: Node) -> Expr:
            return self.names.expression(written, scope) if written else ONE

        *head, actions = node.children
        if node.data == "when":
            rule = Rule(value(head[0]), position=self.at(node))
        else:
            rule = Rule(value(head[2]), self._outer(head[0], scope), value(head[1]), position=self.at(node))
        for action in actions.children:
            if action.data == "assignment":
                ref, written, *placed = action.children
                if any(placed):
                    raise error_at(self.at(action), "a body is well mixed, so its species are not placed")
                rule = replace(rule, assignments=(*rule.assignments, (self.names.target(ref, scope), value(written))))
            elif action.data == "division":
                raise error_at(self.at(action), "a body cannot divide")
            else:
                rule = self._with_action(rule, action, value(action.children[1]), scope)
        return rule

    def _with_action(self, rule: Rule, action: Node, amount: Expr, scope: Scope) -> Rule:
        verb, many, ref = action.children
        if bool(ref) == (verb in ("absorb", "vanish")) or (many and verb != "release"):
            raise error_at(self.at(action), f"cannot read this '{verb}'", f"write {_ACTIONS[verb]}")
        if verb == "release":
            return replace(rule, releases=(*rule.releases, (self._outer(ref, scope), amount)))
        if verb in ("vanish", "become"):
            if rule.vanishes or rule.successor:
                raise error_at(self.at(action), "a rule has one 'vanish' or 'become'")
            return replace(rule, successor=self._kind(ref.children[0])) if ref else replace(rule, vanishes=True)
        if not rule.molecule:
            raise error_at(self.at(action), f"there is no molecule to {verb}", "write this after 'on contact'")
        if rule.absorbs or rule.product:
            raise error_at(self.at(action), "a rule has one 'absorb' or 'convert'")
        return replace(rule, product=self._outer(ref, scope)) if ref else replace(rule, absorbs=True)

    def _outer(self, ref: Node, scope: Scope) -> str:
        """Return the name of a species of the space, whose name one of the body's own may share."""
        return self.names.target(ref, {name: value for name, value in scope.items() if value.op != "content"})
