"""Reads the `.net` files that BioNetGen generates."""

import math
import re
from collections import ChainMap
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from rxn.dsl.errors import Diagnostic, Position, Report, decimal_comma_hint, error_at, nearest
from rxn.dsl.model.checks.network import check
from rxn.dsl.model.maths.expressions import ONE, TIME, ZERO, Expr, apply, evaluate, product, symbol, total
from rxn.dsl.model.model import MAX_ORDER, MAX_REACTIONS, Formula, Model, Parameter, Reaction, Side, Species, side
from rxn.dsl.net.expressions import read_expression
from rxn.dsl.net.table_functions import TableFunctions
from rxn.dsl.source import Source

_READ = ("parameters", "functions", "species", "reactions", "groups")
# These describe the rules. Their effect is already in the blocks above.
_IGNORED = ("molecule types", "observables", "reaction rules", "compartments", "energy patterns", "reactions_text")
_IGNORED_LINE = re.compile(r"\s*(substanceUnits|setOption|version|setModelName)\(")
_LAW = re.compile(r"(?:(\S+)\*)?(Sat|MM|Hill|Ele)\s+(?=[\w.])")
_TINY = 1e-150  # stands in for an amount of 0 as a divisor, where the dividend is 0 too


class _Line(NamedTuple):
    offset: int
    text: str


def read_net(source: Source) -> Model:
    """Return the model of a `.net` text, or raise a `ModelError` with all its faults."""
    return _Reader(source).read()


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.report = Report()
        self.blocks: dict[str, list[_Line]] = {name: [] for name in _READ}
        self.species: dict[str, str] = {}
        """The name of each species in the model, by its index and by its name in the file."""
        self._blocks_of: dict[str, str] = {}
        """The block that declares each name of the model."""
        self._names: dict[str, Expr] = {}
        """What each name in the file means in an expression."""
        self._groups: dict[str, Expr] = {}
        """The groups, which in a function hide parameters of the same name."""
        self._constants: dict[Expr, Any] = {}
        self._expressions: dict[str, Expr] = {}
        self._tables = TableFunctions(source)
        self._sides: dict[str, Side] = {}

    def read(self) -> Model:
        self._split_blocks()
        parameters, functions, groups = (list(self._named(block)) for block in ("parameters", "functions", "groups"))
        seeds = list(self._named("species"))
        declared: list[Parameter | Species | Formula] = []
        for name, line, value in parameters:
            with self.report:
                declared.append(Parameter(name, self._definition(name, line, value), position=self._at(line)))
        for name, line, value in seeds:
            with self.report:
                amount = self._expression(line, value) if value else ZERO
                declared.append(Species(name, amount, "$" in line.text, True, self._at(line)))
        members: dict[str, list[Expr]] = {}  # lines that repeat the name of a group add to it
        for name, line, value in groups:
            with self.report:
                members.setdefault(name, []).extend(self._members(line, value))
        lines = {name: line for name, line, _ in groups}
        declared += (Formula(name, total(terms), True, self._at(lines[name])) for name, terms in members.items())
        for name, line, value in functions:
            with self.report:
                declared.append(Formula(name, self._definition(name, line, value), False, self._at(line)))
        reactions = []
        for line in self.blocks["reactions"]:
            with self.report:
                reactions.append(self._reaction(line))
        declared += self._tables.formulas
        model = Model(
            self._tables.source,
            self.source.stem,
            tuple(item for item in declared if isinstance(item, Parameter)),
            tuple(item for item in declared if isinstance(item, Species)),
            tuple(item for item in declared if isinstance(item, Formula)),
            tuple(reactions),
            inputs=tuple(self._tables.inputs),
        )
        check(model, self.report)
        return replace(model, warnings=self.report.finish())

    def _at(self, line: _Line, part: str = "") -> Position:
        """Return the position of a line, or of the last place in it where `part` stands."""
        part = part or line.text
        return Position(self.source, line.offset + line.text.rfind(part), len(part))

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
        """Declare the `index name value` lines of a block, and yield each with its name in the model."""
        for count, line in enumerate(self.blocks[block], 1):
            with self.report:
                numbered = line.text if line.text.split(None, 1)[0].isdecimal() else f"{count} {line.text}"
                index, written, value = [*numbered.split(None, 2), "", ""][:3]
                if not written or not (value or block in ("groups", "species")):
                    raise error_at(self._at(line), "expected a number, a name and a value")
                name = self._declare(block, line, written.removesuffix("()") if block == "functions" else written)
                if block == "species":
                    if self.species.setdefault(index.lstrip("0"), name) != name:
                        raise error_at(self._at(line), f"there are two species numbered {index}")
                    self.species[written] = name
                yield name, line, value

    def _declare(self, block: str, line: _Line, written: str) -> str:
        """Return the name in the model. BioNetGen lets blocks share a name, and a model does not."""
        name = written = written.replace("$", "")
        taken_by = self._blocks_of.get(name)
        if block == "functions" and "(" in name:
            raise error_at(self._at(line), f"the function '{name}' has arguments, which a network cannot supply")
        if block == "groups" and written in self._groups:
            return str(self._groups[written].value)
        if block == "species" and (name == "time" or (taken_by not in (None, block) and name.isidentifier())):
            name += "()"
        elif (name == "time" and block != "functions") or (block, taken_by) == ("groups", "parameters"):
            while re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self.source.text):
                name += "_"
            message = f"the {block[:-1]} '{written}' is named '{name}', since '{written}' has another meaning"
            self.report.add(Diagnostic(message, self._at(line), severity="notice"))
        if name in self._blocks_of or name == "time" or "`" in name:
            raise error_at(self._at(line), f"the name '{name}' is taken, or cannot be used")
        self._blocks_of[name] = block
        self._names.setdefault(written, symbol(name))
        if block == "groups":
            self._groups[written] = symbol(name)
        return name

    def _definition(self, name: str, line: _Line, text: str) -> Expr:
        """Return the value of a parameter or a function, and note its number if it is constant."""
        is_function = self._blocks_of[name] == "functions"
        names = ChainMap({"time": TIME}, self._groups, self._names) if is_function else self._names

        def table(at: Position) -> Expr:
            return self._tables.read(at, names.get, name if is_function and at.text == text else "")

        value = read_expression(self._at(line, text), names, self._constants, table)
        with suppress(KeyError):
            self._constants[symbol(name)] = evaluate(value, self._constants)
        return value

    def _expression(self, line: _Line, text: str) -> Expr:
        if text not in self._expressions:
            table = partial(self._tables.read, lookup=self._names.get)
            self._expressions[text] = read_expression(self._at(line, text), self._names, self._constants, table)
        return self._expressions[text]

    def _species(self, line: _Line, index: str) -> str:
        if not (name := self.species.get(index.lstrip("0"))):
            raise error_at(self._at(line), f"there is no species numbered '{index}'")
        return name

    def _members(self, line: _Line, text: str) -> Iterator[Expr]:
        for member in re.findall(r"[^\s,]+", re.sub(r"\s*\*\s*", "*", text)):
            weight, _, index = member.rpartition("*")
            species = symbol(self._species(line, index))
            yield self._expression(line, weight) * species if weight else species

    def _listed(self, line: _Line, indices: str) -> list[str]:
        return [self._species(line, index) for index in indices.split(",") if index != "0"]

    def _side(self, line: _Line, indices: str) -> Side:
        if indices not in self._sides:
            self._sides[indices] = side((name, 1) for name in self._listed(line, indices))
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
            listed = [symbol(name) for name in self._listed(line, taken)]
            found = _law(law[2], constants, listed)
            if found is None:
                message = f"the {law[2]} law cannot take {len(constants)} constants and {len(listed)} reactants"
                raise error_at(position, message, decimal_comma_hint(Position(self.source, line.offset)))
            constant, is_mass_action = factor * found[0], found[1]
            if not is_mass_action:
                return Reaction(reactants, products, constant, False, position=position)
        else:
            constant = self._expression(line, rate)
        for _, count in reactants:
            if count > 1:  # BioNetGen's constant already holds the 1/n! that `->` applies
                constant = _scaled(constant, math.factorial(count))
        return Reaction(reactants, products, constant, position=position)


def _scaled(constant: Expr, factor: int) -> Expr:
    if constant.op == "*" and constant.args[0].op == "number":
        return factor * constant.args[0] * constant.args[1]
    return factor * constant


def _law(kind: str, constants: list[Expr], reactants: list[Expr]) -> tuple[Expr, bool] | None:
    """Return one of BioNetGen's named laws, and whether it is a rate constant, or None if the arguments do not fit.

    A repeated reactant counts as x (x - 1) in a propensity and as x^2 in an ODE. Only mass action does both, so such
    a law is divided by its reactants and returned as a rate constant.
    """
    k, repeats = constants[0], len(set(reactants)) < len(reactants)
    if kind == "Ele" and len(constants) == 1:
        return (k, True) if repeats else (product([k, *reactants]), False)
    if kind == "Sat" and len(constants) == 1:
        return k, False
    if kind == "Sat" and len(constants) <= len(reactants) + 1:
        saturated = list(zip(reactants, constants[1:], strict=False))
        if repeats:
            return k / product(km + x for x, km in saturated), True
        return product([k, *(apply("mm", x, 1, km) for x, km in saturated), *reactants[len(saturated) :]]), False
    if kind == "Hill" and len(constants) == 3 and reactants:
        x, hill = reactants[0], apply("hill", reactants[0], *constants[1:])
        return (k * hill / apply("max", x, _TINY), True) if repeats else (product([k, hill, *reactants[1:]]), False)
    if kind == "MM" and len(constants) == 2 and len(reactants) >= 2:
        km, substrate, enzyme = constants[1], reactants[0], total(reactants[1:])
        excess = substrate - km - enzyme
        free = apply("max", ZERO, 0.5 * (excess + apply("sqrt", excess**2 + 4 * substrate * km)))
        return apply("mm", free, k * enzyme, km), False
    return None
