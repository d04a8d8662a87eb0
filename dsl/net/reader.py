"""Reads the `.net` files that BioNetGen generates."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

from lark import Token, Tree

from rxn.dsl.errors import Position, Report, decimal_comma_hint, error_at, nearest
from rxn.dsl.language.names import Resolver, Scope, Steps
from rxn.dsl.language.statements import Node, Statements, parse_expression
from rxn.dsl.model.checks import check
from rxn.dsl.model.expressions import ONE, ZERO, Expr, apply, number, product, symbol, total
from rxn.dsl.model.model import MAX_ORDER, MAX_REACTIONS, Formula, Model, Parameter, Reaction, Side, Species, side
from rxn.dsl.source import Source

_READ = ("parameters", "functions", "species", "reactions", "groups")
# These describe the rules. Their effect is already in the blocks above.
_IGNORED = ("molecule types", "observables", "reaction rules", "compartments", "energy patterns", "reactions_text")
_IGNORED_LINE = re.compile(r"\s*(substanceUnits|setOption|version|setModelName)\(")
_LAW = re.compile(r"(?:(\S+)\*)?(Sat|MM|Hill|Ele)\s+(?=[\w.])")
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]*)?([eE][-+]?[0-9]{1,2})?")


class _Line(NamedTuple):
    offset: int
    text: str


def read_net(source: Source) -> Model:
    return _Reader(source).read()


class _Names(Resolver):
    """BioNetGen's expressions are those of `.rxn`, but for the calls below."""

    def _call(self, node: Node, scope: Scope) -> Steps:
        token, arguments = node.children
        if not arguments and (token in self.declared or token == "time"):
            return (yield from self._reference(Tree("ref", [token, None]), scope))
        if token not in _CALLS:
            return (yield from super()._call(node, scope))
        args = []
        for argument in arguments.children if arguments else []:
            args.append((yield self._resolve(argument, scope)))
        try:
            return _CALLS[token](*args)
        except TypeError:
            raise error_at(self.at(token), f"'{token}' has the wrong number of arguments") from None


_CALLS: dict[str, Callable[..., Expr]] = {
    "IF": lambda condition, a, b: apply("if", condition, a, b),
    "ln": lambda x: apply("log", x),
    "log2": lambda x: apply("log", x) / math.log(2),
    "rint": lambda x: apply("floor", x + 0.5),
    "sinh": lambda x: (apply("exp", x) - apply("exp", -x)) / 2,
    "cosh": lambda x: (apply("exp", x) + apply("exp", -x)) / 2,
    "sum": lambda *terms: total(terms),
    "avg": lambda *terms: total(terms) / len(terms),
}


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.report = Report()
        self.names = _Names(Statements(source), self.report, {"_pi": number(math.pi), "_e": number(math.e)})
        self.blocks: dict[str, list[_Line]] = {name: [] for name in _READ}
        self.species: dict[str, str] = {}
        """The name of each species, by its index as written."""
        self._expressions: dict[str, Expr] = {}
        self._sides: dict[str, Side] = {"0": ()}

    def read(self) -> Model:
        self._split_blocks()
        parameters, functions, groups = (list(self._named(block)) for block in ("parameters", "functions", "groups"))
        seeds = list(self._named("species"))
        declared: list[Parameter | Species | Formula] = []
        for name, line, value in parameters:
            with self.report:
                declared.append(Parameter(name, self._expression(line, value), position=self._at(line)))
        for name, line, value in seeds:
            with self.report:
                fixed = "$" in line.text.split()[1]
                declared.append(Species(name, self._expression(line, value), fixed, True, self._at(line)))
        for name, line, value in groups:
            with self.report:
                declared.append(Formula(name, self._group(line, value), True, self._at(line)))
        for name, line, value in functions:
            with self.report:
                declared.append(Formula(name, self._expression(line, value), False, self._at(line)))
        reactions = []
        for line in self.blocks["reactions"]:
            with self.report:
                reactions.append(self._reaction(line))
        model = Model(
            self.source,
            PurePath(self.source.name).stem,
            tuple(item for item in declared if isinstance(item, Parameter)),
            tuple(item for item in declared if isinstance(item, Species)),
            tuple(item for item in declared if isinstance(item, Formula)),
            tuple(reactions),
        )
        check(model, self.report)
        return replace(model, warnings=self.report.finish())

    def _at(self, line: _Line) -> Position:
        return Position(self.source, line.offset, len(line.text))

    def _split_blocks(self) -> None:
        block, opened, seen = "", None, set()
        for match in re.finditer(r"^[^\S\n]*([^\s#][^\n#]*)", self.source.text, re.MULTILINE):
            line = _Line(match.start(1), match[1].rstrip())
            if line.text.startswith(("begin", "end")) and (words := line.text.split())[0] in ("begin", "end"):
                name = " ".join(words[1:]).removeprefix("seed ")
                if name == "model":
                    continue
                if (words[0] == "end") != bool(block) or (block and name != block):
                    raise error_at(self._at(line), f"expected 'end {block}'" if block else "this 'end' closes nothing")
                if name not in _READ + _IGNORED:
                    raise error_at(self._at(line), f"cannot read the block '{name}'", nearest(name, _READ))
                block, opened = "" if block else name, line
                seen.add(name)
            elif block in self.blocks:
                self.blocks[block].append(line)
                if len(self.blocks[block]) > MAX_REACTIONS:
                    raise error_at(self._at(line), f"the model has more than {MAX_REACTIONS:,} (5 million) {block}")
            elif not block and not _IGNORED_LINE.match(line.text):
                raise error_at(self._at(line), "this line is in no block", "expected 'begin species' or the like")
            elif not block and re.match(r"substanceUnits\(.(?!Number)", line.text):
                raise error_at(self._at(line), "the amounts are concentrations, not numbers of molecules")
        if block and opened:
            raise error_at(self._at(opened), f"the block '{block}' never ends", "the file may have been cut short")
        if missing := [name for name in ("species", "reactions") if name not in seen]:
            hint = "BioNetGen's generate_network() writes a complete .net file"
            raise error_at(Position(self.source, 0), f"the file has no '{missing[0]}' block", hint)

    def _named(self, block: str) -> Iterator[tuple[str, _Line, str]]:
        """Declare the `index name value` lines of a block."""
        for line in self.blocks[block]:
            with self.report:
                index, name, value = [*line.text.split(None, 2), "", ""][:3]
                if not index.isdigit() or not name or not (value or block == "groups"):
                    raise error_at(self._at(line), "expected a number, a name and a value")
                name = name.removesuffix("()") if block == "functions" else name.replace("$", "")
                if block == "functions" and "(" in name:
                    raise error_at(
                        self._at(line), f"the function '{name}' has arguments, which a network cannot supply"
                    )
                if block == "species" and name in self.names.declared and name.isidentifier():
                    name += "()"  # a group may share the name of a species written with no brackets
                if name in self.names.declared or name == "time" or "`" in name:
                    raise error_at(self._at(line), f"the name '{name}' is taken, or cannot be used")
                if block == "species" and self.species.setdefault(index, name) != name:
                    raise error_at(self._at(line), f"there are two species numbered {index}")
                self.names.declared[name] = self._at(line)
                yield name, line, value

    def _expression(self, line: _Line, text: str) -> Expr:
        if text not in self._expressions:
            if _NUMBER.fullmatch(text):
                return number(float(text))
            # Replacements of equal length keep the columns right.
            spelt = re.sub(r"\bif(?=\s*\()", "IF", text).replace("&&", "∧ ").replace("||", "∨ ").replace("~=", "!=")
            node = parse_expression(self.source, spelt, line.offset + line.text.rfind(text))
            if any(Token("NAME", "log") in call.children for call in node.find_data("call")):
                raise error_at(self._at(line), "'log' has had two meanings in BioNetGen", "write ln or log10")
            if any(any(found.children[1:]) for found in node.find_data("number")):
                raise error_at(self._at(line), "a .net file has no units")
            self._expressions[text] = self.names.expression(node, {})
        return self._expressions[text]

    def _species(self, line: _Line, index: str) -> str:
        if index not in self.species:
            raise error_at(self._at(line), f"there is no species numbered '{index}'")
        return self.species[index]

    def _group(self, line: _Line, members: str) -> Expr:
        terms = []
        for member in filter(None, "".join(members.split()).split(",")):
            weight, _, index = member.rpartition("*")
            terms.append((self._expression(line, weight) if weight else ONE) * symbol(self._species(line, index)))
        return total(terms)

    def _side(self, line: _Line, indices: str) -> Side:
        if indices not in self._sides:
            self._sides[indices] = side((self._species(line, index), 1) for index in indices.split(","))
        return self._sides[indices]

    def _reaction(self, line: _Line) -> Reaction:
        position = self._at(line)
        fields = line.text.split(None, 3)
        if len(fields) < 4:
            raise error_at(position, "expected a number, reactants, products and a rate")
        _, taken, made, rate = fields
        reactants, products = self._side(line, taken), self._side(line, made)
        if taken.count(",") >= MAX_ORDER:
            raise error_at(position, f"mass action goes up to order {MAX_ORDER}")
        if law := _LAW.match(rate):
            factor = self._expression(line, law[1]) if law[1] else ONE
            constants = [self._expression(line, word) for word in rate[law.end() :].split()]
            listed = [symbol(self.species[index]) for index in taken.split(",") if index != "0"]
            propensity = _law(law[2], constants, listed)
            if propensity is None:
                message = f"the {law[2]} law cannot take {len(constants)} constants and {len(listed)} reactants"
                raise error_at(position, message, decimal_comma_hint(Position(self.source, line.offset)))
            return Reaction(reactants, products, factor * propensity, False, position=position)
        constant = self._expression(line, rate)
        for _, count in reactants:
            if count > 1:  # BioNetGen's constant already holds the 1/n! that `->` applies
                constant = _scaled(constant, math.factorial(count))
        return Reaction(reactants, products, constant, position=position)


def _scaled(constant: Expr, factor: int) -> Expr:
    if constant.op == "*" and constant.args[0].op == "number":
        return factor * constant.args[0] * constant.args[1]
    return factor * constant


def _law(kind: str, constants: list[Expr], reactants: list[Expr]) -> Expr | None:
    """The propensity under one of BioNetGen's named laws, or None if it does not take these arguments."""
    earlier: Counter[Expr] = Counter()
    available = []
    for species in reactants:
        available.append(species - earlier[species])
        earlier[species] += 1
    if kind == "Ele" and len(constants) == 1:
        return product([*constants, *available])
    if kind == "Sat" and len(constants) == 1:
        return constants[0]
    if kind == "Sat" and len(constants) <= len(reactants) + 1:
        saturated = [
            apply("mm", x, 1, km) if x is left else left / (km + x)
            for x, left, km in zip(reactants, available, constants[1:], strict=False)
        ]
        return product([constants[0], *saturated, *available[len(saturated) :]])
    if kind == "Hill" and len(constants) == 3 and reactants:
        return product([constants[0], apply("hill", reactants[0], *constants[1:]), *available[1:]])
    if kind == "MM" and len(constants) == 2 and len(reactants) >= 2:
        (kcat, km), substrate, enzyme = constants, reactants[0], total(reactants[1:])
        excess = substrate - km - enzyme
        free = apply("max", ZERO, 0.5 * (excess + apply("sqrt", excess**2 + 4 * substrate * km)))
        return apply("mm", free, kcat * enzyme, km)
    return None
