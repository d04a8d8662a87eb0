"""Writes expressions as MathML."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from rxn.dsl.errors import Position, error_at
from rxn.dsl.model.maths.expressions import Expr, apply, fold
from rxn.dsl.model.maths.operations import CONDITIONS, OPERATIONS, for_every_operation
from rxn.dsl.sbml.elements import MATHML, MAX_DEPTH
from rxn.dsl.sbml.mathml.reader import SYMBOLS

_CHAINED = ("*", "and", "or", "min", "max")
_EXPANSIONS: dict[str, Callable[..., Expr]] = {
    "hill": lambda x, k, n: 1 / (1 + (k / x) ** n),
    "repress": lambda x, k, n: 1 / (1 + (x / k) ** n),
    "mm": lambda x, vmax, km: vmax * x / (km + x),
    "mod": lambda a, b: a - b * apply("floor", a / b),
}
_OPERATORS = for_every_operation(
    dict.fromkeys(_EXPANSIONS, "") | {op: entry.mathml for op, entry in OPERATIONS.items() if entry.mathml}
)
_MAX_FORMULA_DEPTH = MAX_DEPTH - 10  # the rest is for the elements around it


class _Markup(NamedTuple):
    text: str
    depth: int = 1
    is_condition: bool = False


def mathml_text(expr: Expr, ids: Mapping[str, str], position: Position | None, is_condition: bool = False) -> str:
    """Return `expr` as a <math> element. Conditions and numbers never mix, as Level 3 Version 1 requires."""

    def visit(node: Expr, args: list[_Markup]) -> _Markup:
        markup = _Markup(f"<ci>{ids[node.value]}</ci>") if node.op == "symbol" else _write(node, args, position)
        if markup.depth > _MAX_FORMULA_DEPTH:
            raise error_at(position, f"as SBML, this expression would be nested more than {MAX_DEPTH:,} deep")
        return markup

    markup = fold(expr, visit, operands=_operands)
    return f'<math xmlns="{MATHML}">{(_condition if is_condition else _value)(markup).text}</math>'


def double_text(value: float) -> str:
    """Return `value` with all its digits. libsbml would write only 15."""
    if math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    return "NaN" if math.isnan(value) else "INF" if value > 0 else "-INF"


def _operands(node: Expr) -> list[Expr]:
    """Return a node's operands with chains flattened: a product's factors, or the parts of `if ... else if ...`."""
    op, operands = node.op, list[Expr]()
    if op in _EXPANSIONS:
        return [_EXPANSIONS[op](*node.args)]
    if op in _CHAINED:
        while node.op == op:
            node, last = node.args
            operands.append(last)
        return [node, *reversed(operands)]
    if op == "if":
        while node.op == op:
            *piece, node = node.args
            operands += piece
        return [*operands, node]
    return list(node.args)


def _write(node: Expr, args: list[_Markup], position: Position | None) -> _Markup:
    op = node.op
    if op == "number":
        return _number(node.value)
    if op == "time":
        return _Markup(f'<csymbol encoding="text" definitionURL="{SYMBOLS}time">time</csymbol>')
    if op in _EXPANSIONS:
        return args[0]
    if op == "if":
        pairs = zip(args[:-1:2], args[1::2], strict=True)
        return _piecewise([(_value(value), _condition(test)) for test, value in pairs], _value(args[-1]))
    if op not in _OPERATORS:
        raise error_at(position, f"SBML has no way to say '{op}'")
    operands = map(_condition if op in ("and", "or", "not") else _value, args)
    return _apply(_OPERATORS[op], *operands)._replace(is_condition=op in CONDITIONS)


def _element(tag: str, *children: _Markup) -> _Markup:
    inner = "".join(child.text for child in children)
    return _Markup(f"<{tag}>{inner}</{tag}>", 1 + max(child.depth for child in children))


def _apply(operator: str, *operands: _Markup) -> _Markup:
    return _element("apply", _Markup(f"<{operator}/>"), *operands)


def _piecewise(pieces: list[tuple[_Markup, _Markup]], otherwise: _Markup) -> _Markup:
    return _element("piecewise", *(_element("piece", *piece) for piece in pieces), _element("otherwise", otherwise))


def _number(value: float) -> _Markup:
    if math.isnan(value):
        return _Markup("<notanumber/>")
    if math.isinf(value):
        return _Markup("<infinity/>") if value > 0 else _apply("minus", _number(-value))
    digits, _, exponent = double_text(value).partition("e")
    return _Markup(f'<cn type="e-notation">{digits}<sep/>{int(exponent)}</cn>' if exponent else f"<cn>{digits}</cn>")


def _condition(markup: _Markup) -> _Markup:
    return markup if markup.is_condition else _apply("neq", markup, _number(0))


def _value(markup: _Markup) -> _Markup:
    return _piecewise([(_number(1), markup)], _number(0)) if markup.is_condition else markup
