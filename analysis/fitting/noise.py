"""Observation noise: the expression that says what a column measures, with its density and its samples."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from rxn.dsl.errors import UsageError
from rxn.dsl.language.queries import read_queries
from rxn.dsl.language.statements import parse_expression
from rxn.dsl.model.maths.densities import IMPOSSIBLE, log_density
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, draw, draws_in, for_every_distribution
from rxn.dsl.model.maths.expressions import ONE, Expr, apply, evaluate, fold, rebuild, substitute, symbol, total
from rxn.dsl.model.model import Model, Parameter
from rxn.dsl.source import Source, clean

_CALL = re.compile(rf"`[^`]*`|(?<!\w)({'|'.join(DISTRIBUTIONS)})\s*\(")
_TOKEN = re.compile(r"`[^`]*`|.")
_SAME = 1e-9
"""A value that is observed exactly may differ by this fraction, for the rounding of an observable that is not whole."""
_SOLVER_ERROR = 1e-6
"""A mean count may lie this far below 0, as the solution of differential equations can."""

_SAMPLERS: Mapping[str, Callable[..., Any]] = for_every_distribution(
    {
        "uniform": lambda random, a, b: random.uniform(a, b),
        "loguniform": lambda random, a, b: np.exp(random.uniform(np.log(a), np.log(b))),
        "normal": lambda random, mean, sd: random.normal(mean, sd),
        "lognormal": lambda random, mu, sigma: random.lognormal(mu, sigma),
        "exponential": lambda random, mean: random.exponential(mean),
        "gamma": lambda random, shape, scale: random.gamma(shape, scale),
        "beta": lambda random, a, b: random.beta(a, b),
        "poisson": lambda random, mean: random.poisson(mean),
        "binomial": lambda random, n, p: random.binomial(n.astype(np.int64), p),
        "geometric": lambda random, mean: random.geometric(1 / (1 + mean)) - 1,
        "negative_binomial": lambda random, mean, size: random.negative_binomial(size, size / (size + mean)),
    }
)


class Call(NamedTuple):
    """A call of a distribution in a text: its name, the text of each argument, and the text before and after it."""

    name: str
    arguments: list[str]
    before: str
    after: str


def first_call(text: str) -> Call | None:
    """Return the first call of a distribution in an expression, if it has one."""
    source = Source("<expression>", text := clean(text).replace("\n", " "))
    parse_expression(source, text, 0)
    if not (found := next((each for each in _CALL.finditer(text) if each[1]), None)):
        return None
    arguments, depth = [""], 0
    for token in _TOKEN.finditer(text, found.end()):
        if (depth := depth + (token[0] in ("(", "[")) - (token[0] in (")", "]"))) < 0:
            break
        if token[0] == "," and depth == 0:
            arguments.append("")
        else:
            arguments[-1] += token[0]
    name, expected = found[1], DISTRIBUTIONS[found[1]].arguments
    if len(arguments) != len(expected) or not arguments[0].strip():
        raise UsageError(f"in '{text}', the distribution must have the form {name}({', '.join(expected)})")
    return Call(name, [argument.strip() for argument in arguments], text[: found.start()], text[token.end() :])


def read_noise(model: Model, text: str) -> Expr:
    """Return the expression of a column. If it makes no draw, the column is observed exactly."""
    serials = count()

    def read(text: str) -> Expr:
        if text in model.declarations or not (call := first_call(text)):
            return read_queries(model, [text])[0][0]
        # An observable may not draw, so a parameter stands in for each draw while the rest is read.
        draws, stem = (
            dict[str, Expr](),
            "draw" + "_" * (1 + max(name.count("_") for name in [text, *model.declarations])),
        )
        while call:
            draws[name := f"{stem}{len(draws)}"] = draw(call.name, *map(read, call.arguments), serial=next(serials))
            call = first_call(text := f"{call.before} {name} {call.after}".strip())
        extended = replace(model, parameters=(*model.parameters, *(Parameter(name, ONE) for name in draws)))
        return substitute(read_queries(extended, [text])[0][0], {symbol(name): each for name, each in draws.items()})

    return fold(read(text), _forgiving)


def _forgiving(node: Expr, args: list[Expr]) -> Expr:
    if node.op == "draw" and DISTRIBUTIONS[node.value[0]].is_whole:
        args[0] = apply("if", apply(">", args[0], -_SOLVER_ERROR), apply("max", args[0], 0), args[0])
    return rebuild(node, args)


def log_weight(noise: Expr, seen: Expr) -> Expr | None:
    """Return the log density of the value `seen`, or None if the noise is of a form that has no known density.

    The known forms are no draw, one draw, and one draw with a term added or, if it is not a count, times a factor.
    """
    random = [part for part in noise.args if draws_in(part)]
    if noise.op == "draw":
        return None if random else log_density(noise.value[0], seen, *noise.args)
    if not random:
        is_same = apply("<=", apply("abs", noise - seen), _SAME * apply("min", apply("abs", seen), 1e6))
        return apply("if", is_same, 0, IMPOSSIBLE)
    if len(random) > 1:
        return None
    others = [part for part in noise.args if part is not random[0]]
    if noise.op == "+":
        return log_weight(random[0], seen - total(others))
    if noise.op == "neg":
        return log_weight(random[0], -seen)
    if noise.op == "*" or (noise.op == "/" and noise.args[0] is random[0]):
        factor = others[0] if noise.op == "*" else 1 / others[0]
        inner = log_weight(random[0], seen / factor)
        if inner and not DISTRIBUTIONS[draws_in(noise)[0].value[0]].is_whole:
            point = apply("if", apply("==", seen, 0), math.inf, IMPOSSIBLE)
            return apply("if", apply("==", factor, 0), point, inner - apply("log", apply("abs", factor)))
    return None


def typical_value(noise: Expr) -> Expr:
    """Return the expression with each draw replaced by its mean."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return DISTRIBUTIONS[node.value[0]].mean(*args) if node.op == "draw" else rebuild(node, args)

    return fold(noise, visit)


def certain_parts(noise: Expr, unknown: Collection[Expr]) -> list[Expr]:
    """Return the largest parts, numbers aside, that neither draw nor read one of the `unknown` leaves."""

    def visit(node: Expr, found: list[list[Expr]]) -> list[Expr]:
        if node.op == "draw" or node in unknown or any(f != [arg] for f, arg in zip(found, node.args, strict=True)):
            return [part for parts in found for part in parts]
        return [node]

    return [part for part in dict.fromkeys(fold(noise, visit)) if part.op != "number"]


def sample(noise: Expr, known: Mapping[Expr, Any], shape: tuple[int, ...], random: np.random.Generator) -> Any:
    """Return an array of values of the noise, given its `certain_parts`. It is NaN where an argument is invalid."""
    values = dict(known)

    def visit(node: Expr, _: list[None]) -> None:
        if node.op == "draw":
            name, args = node.value[0], [np.broadcast_to(evaluate(arg, values), shape) for arg in node.args]
            is_valid = np.broadcast_to(evaluate(DISTRIBUTIONS[name].holds(*node.args), values) != 0, shape)
            is_valid = is_valid & ~np.isnan(args).any(axis=0) & (np.max(args, axis=0) < math.inf)
            values[node] = np.full(shape, math.nan)
            values[node][is_valid] = _SAMPLERS[name](random, *(arg[is_valid] for arg in args))

    fold(noise, visit, operands=lambda node: () if node in known else node.args)
    return np.broadcast_to(evaluate(noise, values), shape)
