"""Checks that random draws stand only where they have a meaning, and that fixed arguments are in range."""

from collections.abc import Iterator

from rxn.dsl.errors import Diagnostic, Position, Report, error_at
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, draws_in, out_of_range
from rxn.dsl.model.maths.expressions import ZERO, Expr, fold, walk
from rxn.dsl.model.model import Model

NOT_IN_SPACE = "a model with a space cannot have random draws"
_ONCE = "to draw once for each run, write param NAME = {0}(...); to draw anew, set that parameter in an event"
_CONTINUAL = "has a value at every instant, so there is no moment at which to draw it"


def random_expressions(model: Model) -> Iterator[tuple[Expr, Position | None]]:
    """Yield each expression that may hold draws, with its position."""
    for declarations in (model.parameters, model.species, model.variables):
        yield from ((declared.value, declared.position) for declared in declarations)
    for reaction in (reaction for reaction in model.reactions if reaction.delay or reaction.bursts):
        yield from ((expr, reaction.position) for expr in (reaction.delay, *(s for _, s in reaction.bursts)) if expr)
    for event in model.events:
        yield from ((expr, event.position) for expr in (event.delay, *(v for _, v in event.assignments)) if expr)
        if event.division:
            yield event.division.share, event.position


def first_draw(model: Model) -> tuple[Expr, Position | None] | None:
    """Return the first draw of a model and its position, or None if it has none."""
    positions = dict(reversed(list(random_expressions(model))))
    if not draws_in(*positions):
        return None
    return next((found[0], positions[expr]) for expr in reversed(positions) if (found := draws_in(expr)))


def check_draws(model: Model, report: Report) -> None:
    """Add to `report` each draw that is misplaced, or whose arguments are numbers out of range."""
    if draws_in(*{expr for expr, *_ in _fixed_expressions(model)}):
        for expr, position, what, reason in _fixed_expressions(model):
            for found in draws_in(expr)[:1]:
                hint = _ONCE.format(found.value[0])
                report.add(Diagnostic(f"{what} cannot hold a random draw: it {reason}", position, hint))
    if not first_draw(model):
        return
    for expr, position in random_expressions(model):
        if any(part.op == "initial" and draws_in(part) for part in walk(expr)):
            report.add(Diagnostic("'initial' cannot hold a random draw", position, "draw it in a parameter"))
        for found in (found for found in draws_in(expr) if all(arg.op == "number" for arg in found.args)):
            if DISTRIBUTIONS[found.value[0]].is_valid(*found.args) is ZERO:
                report.add(Diagnostic(out_of_range(found.value[0], [arg.value for arg in found.args]), position))


def refuse_shared_draws(model: Model) -> None:
    """Raise an error if an expression uses one draw twice. Written out, it would read back as two draws."""

    def visit(node: Expr, written: list[int]) -> int:
        return sum(written) + (node.op == "draw")

    for expr, position in random_expressions(model) if first_draw(model) else ():
        if fold(expr, visit) > len(draws_in(expr)):
            message = "this uses one random draw twice, which cannot be written out without its function"
            raise error_at(position, message, "give the draw a parameter of its own")


def _fixed_expressions(model: Model) -> Iterator[tuple[Expr, Position | None, str, str]]:
    """Yield each expression that may hold no draw, with its position, what it is, and the reason."""
    yield model.volume, model.volume_position, "the volume", _CONTINUAL
    for formula in model.formulas:
        yield formula.value, formula.position, "an observable" if formula.observed else "a 'let'", _CONTINUAL
    for variable in model.variables:
        yield variable.derivative, variable.derivative_position, "a derivative", _CONTINUAL
    for reaction in model.reactions:
        yield reaction.rate, reaction.position, "a rate", _CONTINUAL
    for event in model.events:
        yield event.trigger, event.position, "a trigger", "is tested again and again, and would change each time"
        if event.priority:
            yield event.priority, event.position, "a priority", "is read again and again, and would change each time"
