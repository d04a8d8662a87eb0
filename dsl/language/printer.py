"""Writes expressions, reactions and whole models as `.rxn` text that reads back the same."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby

from rxn.dsl.model.bodies import ITSELF, Body, BodyPlacement, Rule
from rxn.dsl.model.checks.draws import refuse_shared_draws
from rxn.dsl.model.compartments import states_volume
from rxn.dsl.model.inputs import Input, reading
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, fold
from rxn.dsl.model.maths.operations import OPERATIONS, Precedence
from rxn.dsl.model.model import EVENT_OPTIONS, ContinuousVariable, Event, Model, Reaction, Side, Species
from rxn.dsl.model.parts import Division
from rxn.dsl.model.space import AROUND_BODIES, Lattice, Space

_IF, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGNED, _POWER, _ATOM = Precedence
_INDEX = "(0|-?[1-9][0-9]*)"
_KEYWORD = re.compile(r"if|then|else|and|or|not|for|in|where")
_WIDTH = 110


def name_text(name: str) -> str:
    """Return a name as it is written, in backticks if it needs them."""
    return (
        name
        if re.fullmatch(rf"[^\W\d]\w*(\[{_INDEX}(,{_INDEX})*\])?", name) and not _KEYWORD.fullmatch(name)
        else f"`{name}`"
    )


def number_text(value: float) -> str:
    """Return the shortest text that reads back as exactly `value`."""
    if not math.isfinite(value):
        return "(0/0)" if math.isnan(value) else "(1/0)" if value > 0 else "(-1/0)"
    return re.sub(r"e\+?(-?)0*", r"e\1", repr(float(value)).removesuffix(".0"))


def expression_text(expr: Expr, max_length: int | None = None) -> str:
    """Return the text of `expr`. Parts longer than `max_length` are cut, and the text is then only for display."""

    def visit(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
        text, level = _write(node, args)
        return (text[:max_length] + " ...", level) if max_length and len(text) > max_length else (text, level)

    return fold(expr, visit)[0]


def _write(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    """Return the text of `node`, and how tightly it binds."""

    def operand(index: int, level: int) -> str:
        text, binds = args[index]
        return text if binds >= level else f"({text})"

    op = node.op
    if op == "number":
        return number_text(node.value), _SIGNED if node.value < 0 else _ATOM
    if op == "firings":
        return f"firings({name_text(node.value)})", _ATOM
    if op == "area":
        return f"area({name_text(node.value[0])}{_placed(node.value[1])})", _ATOM
    if not args:
        is_name = op in ("symbol", "region", "content") and node is not ITSELF
        return name_text(node.value) if is_name else op if node.value is None else str(node.value), _ATOM
    if op == "input":
        return name_text(node.value), _ATOM
    if op == "within" and node.args[0] is ITSELF:
        return name_text(node.value), _ATOM
    if op == "within":
        return f"sum({args[0][0]} in {name_text(node.value)})", _ATOM
    if op == "+":
        is_nested = node.args[0].op == "+" != node.args[0].args[0].op  # a long sum, which brackets keep whole
        terms = [operand(0, _PRODUCT if is_nested else _SUM)]
        for index, term in enumerate(node.args[1:], 1):
            text = operand(index, _PRODUCT)
            negative = term.op == "neg" or (term.op == "number" and -math.inf < term.value < 0)
            if negative and term.args and term.args[0].op in ("*", "/"):
                text = "-" + text[2:-1]  # a - b * c needs no brackets, as -(b * c) does
            terms.append(f"- {text[1:]}" if negative else f"+ {text}")
        return " ".join(terms), _SUM
    level = OPERATIONS[op].precedence if op in OPERATIONS else _ATOM
    if level in (_OR, _AND, _COMPARISON, _PRODUCT):
        return f"{operand(0, level + (level is _COMPARISON))} {op} {operand(1, level + 1)}", level
    if op == "^":
        return f"{operand(0, _ATOM)}^{operand(1, _SIGNED)}", _POWER
    if op == "neg":
        return f"-{operand(0, _POWER)}", _SIGNED
    if op == "not":
        return f"not {operand(0, _NOT)}", _NOT
    if op == "if":
        return f"if {operand(0, _OR)} then {operand(1, _OR)} else {operand(2, _IF)}", _IF
    texts = [text for text, _ in args]
    op = node.value[0] if op == "draw" else op
    if op in ("min", "max") and node.args[0].op == op:
        texts[0] = texts[0][len(op) + 1 : -1]
    return f"{op}({', '.join(texts)})", _ATOM


def side_text(side: Side, bursts: Iterable[tuple[str, Expr]] = ()) -> str:
    terms = [f"{count} " * (count != 1) + name_text(name) for name, count in side]
    return " + ".join([*terms, *(f"({expression_text(size)}) {name_text(name)}" for name, size in bursts)]) or "0"


def equation_text(reaction: Reaction) -> str:
    """Return the label, the sides and the arrow of a reaction, without its rate."""
    label = f"{name_text(reaction.label)}: " if reaction.label else ""
    arrow = "->" if reaction.mass_action else "=>"
    return f"{label}{side_text(reaction.reactants)} {arrow} {side_text(reaction.products, reaction.bursts)}"


def event_text(event: Event, max_length: int | None = None) -> str:
    trigger = expression_text(event.trigger, max_length)
    if event.kind == "stop":
        return f"stop when {trigger}"
    if event.warning:
        return f'warn when {trigger}: "{event.warning}"'
    if event.delay:
        trigger += f" after {expression_text(event.delay, max_length)}"
    priority = [f"priority {expression_text(event.priority, max_length)}"] if event.priority else []
    options = ", ".join([*(option for option in EVENT_OPTIONS if getattr(event, option)), *priority])
    actions = [_division_text(event.division, max_length)] if event.division else []
    actions += (
        f"{name_text(name)} = {expression_text(value, max_length)}{_placed(*placement)}"
        for (name, value), placement in event.placed
    )
    return f"{event.kind} {trigger}{' with ' * bool(options)}{options}: {', '.join(actions)}"


def _division_text(division: Division, max_length: int | None) -> str:
    share = expression_text(division.share, max_length)
    share = "" if share == "0.5" else f" {share}" if division.share.op == "number" else f" ({share})"
    return f"divide{share}" + f" keeping {' and '.join(map(name_text, division.kept))}" * bool(division.kept)


def rule_text(rule: Rule, max_length: int | None = None) -> str:
    condition = expression_text(rule.condition, max_length)
    chance = f" with probability {expression_text(rule.probability, max_length)}" * (rule.probability is not ONE)
    contact = f"on contact {name_text(rule.molecule)}{chance}" + f" where {condition}" * (rule.condition is not ONE)
    actions = [
        *["absorb"] * rule.absorbs,
        *[f"convert {name_text(rule.product)}"] * bool(rule.product),
        *(_declared(name, value, max_length) for name, value in rule.assignments),
        *(f"release ({expression_text(amount, max_length)}) {name_text(name)}" for name, amount in rule.releases),
        *["vanish"] * rule.vanishes,
        *[f"become {name_text(rule.successor)}"] * bool(rule.successor),
    ]
    return f"{contact if rule.molecule else f'when ({condition})'}: {', '.join(actions)}"


def derivative_text(variable: ContinuousVariable, max_length: int | None = None) -> str:
    """Return the differential equation of a variable."""
    return f"{name_text(variable.name)}' = {expression_text(variable.derivative, max_length)}"


def input_text(declared: Input) -> str:
    """Return the statement of an input, which names its file or else lists its rows."""
    series = declared.series
    rows = (
        f"({number_text(time)}, {number_text(value)})" for time, value in zip(series.times, series.values, strict=True)
    )
    table = f'"{series.path}"' if series.path else ", ".join(rows)
    return f"input {name_text(declared.name)} from {table}" + " stepwise" * declared.stepwise


def model_text(model: Model) -> str:
    """Return `model` as `.rxn` text, with its families written out and its units converted."""
    refuse_shared_draws(model)
    sizes = dict.fromkeys(model.compartments, "compartment")
    parameters = [
        line
        for keyword, group in groupby(model.parameters, lambda p: sizes.get(p.name, "param"))
        for line in _listed(keyword, (_declared(p.name, p.value) for p in group))
    ]
    formulas = [
        f"{sizes.get(f.name, 'observe' if f.observed else 'let')} {_declared(f.name, f.value)}"
        for f in model.formulas
        if f.value is not reading(f.name)
    ]
    has_volume = states_volume(model) if sizes else model.volume is not ONE
    defaults = [
        f"{name} {value if isinstance(value, str) else number_text(value)}"
        for name in ("until", "points", "runs", "method")
        if (value := getattr(model.defaults, name)) is not None
    ]
    title = model.name if re.fullmatch(r"\w[\w.-]*\w", model.name) else f"`{model.name.replace('`', '')}`"
    sections = [
        [f"model {title}"] if model.name.strip("`") else [],
        parameters,
        [f"volume {expression_text(model.volume)}"] if has_volume else [],
        list(_space_lines(model.space)) if model.space else [],
        _species_lines(model.species),
        list(_listed("variable", (_declared(v.name, v.value) for v in model.variables))),
        list(map(input_text, model.inputs)),
        formulas,
        [derivative_text(variable) for variable in model.variables if variable.derivative is not ZERO],
        list(_reaction_lines(model.reactions)),
        *(list(_body_lines(body)) for body in model.bodies),
        [_place_text(place) for place in model.places],
        [event_text(event) for event in model.events],
        [f"simulate {', '.join(defaults)}"] if defaults else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _placed(region: str, per_voxel: bool = False, membrane: str = "") -> str:
    return (
        " per voxel" * per_voxel
        + f" on {name_text(membrane)}" * bool(membrane)
        + (f" in {name_text(region)}" if region else "")
    )


def _space_lines(space: Space) -> Iterator[str]:
    if isinstance(grid := space.grid, Lattice):
        sizes, edges = " x ".join(map(str, grid.shape)), " x ".join(grid.boundaries)
        yield f"space lattice {sizes}, spacing {expression_text(grid.spacing)}, boundary {edges}"
    else:
        yield f'space mesh "{grid.path}"'
    yield from (f"region {name_text(region.name)} = {expression_text(region.condition)}" for region in space.regions)
    yield from (f"wall ({expression_text(wall.condition)})" for wall in space.walls)
    for membrane in space.membranes:
        first = name_text(membrane.inner or membrane.group)
        where = f"between {first} and {name_text(membrane.outer)}" if membrane.outer else f"around {first}"
        yield f"membrane {name_text(membrane.name)} {where}"
    for each in space.permeabilities:
        across = f"across {name_text(each.membrane)}{_placed(each.region)}"
        yield f"diffuse {name_text(each.species)} @ {expression_text(each.rate)} {across}"
    for diffusion in space.diffusions:
        yield f"diffuse {name_text(diffusion.species)} @ {expression_text(diffusion.rate)}{_placed(diffusion.region)}"
    for refinement in space.refinements:
        yield f"refine {name_text(refinement.region or AROUND_BODIES)} by {refinement.depth}"


def _body_lines(body: Body) -> Iterator[str]:
    moving = f", diffusion {expression_text(body.diffusion)}" * (body.diffusion is not ZERO)
    yield f"body {name_text(body.name)} radius {expression_text(body.radius)}{moving} {{"
    volume = [f"volume ({expression_text(body.volume)})"] if body.volume else []
    for line in (*volume, *_species_lines(body.species), *_reaction_lines(body.reactions), *map(rule_text, body.rules)):
        yield f"    {line}"
    yield "}"


def _place_text(place: BodyPlacement) -> str:
    point = f" at ({', '.join(map(expression_text, place.point))})" if place.point else ""
    return f"place {place.count} {name_text(place.kind)}{_placed(place.region)}{point}"


def _declared(name: str, value: Expr, max_length: int | None = None) -> str:
    return f"{name_text(name)} = {expression_text(value, max_length)}"


def _species_lines(species: tuple[Species, ...]) -> list[str]:
    return [
        line
        for (fixed, rounded), group in groupby(species, lambda s: (s.fixed, s.rounded))
        for line in _listed(
            "fixed " * fixed + "rounded " * rounded + "species",
            (_declared(s.name, s.value) + _placed(*s.placement, s.membrane) + _placed(s.compartment) for s in group),
        )
    ]


def _listed(keyword: str, items: Iterable[str]) -> Iterator[str]:
    line = ""
    for item in items:
        if line and len(line) + len(item) > _WIDTH - len(keyword):
            yield f"{keyword} {line}"
            line = ""
        line = f"{line}, {item}" if line else item
    if line:
        yield f"{keyword} {line}"


def _reaction_lines(reactions: tuple[Reaction, ...]) -> Iterator[str]:
    equations = [equation_text(reaction) for reaction in reactions]
    width = max((len(equation) for equation in equations if len(equation) <= _WIDTH // 2), default=0)
    for equation, reaction in zip(equations, reactions, strict=True):
        delay = f" after {expression_text(reaction.delay)}" if reaction.delay else ""
        where = _placed(reaction.region or reaction.compartment)
        yield f"{equation:{width}} @ {expression_text(reaction.rate)}{delay}{where}"


def reaction_names(model: Model) -> list[str]:
    """Return each reaction's label, or else its equation. Those that would share a name are numbered."""
    names = [reaction.label or equation_text(reaction) for reaction in model.reactions]
    names += [each.title for each in (model.space.transports if model.space else ())]
    uses = Counter(names)
    return [name if uses[name] == 1 else f"{name} #{number}" for number, name in enumerate(names, 1)]
