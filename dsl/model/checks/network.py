"""Checks what must hold for every model, whichever reader made it."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import chain

from rxn.dsl.errors import Diagnostic, Position, Report, error_at
from rxn.dsl.model.checks.bodies import check_bodies
from rxn.dsl.model.checks.draws import check_draws
from rxn.dsl.model.checks.space import check_space
from rxn.dsl.model.compartments import check_compartments
from rxn.dsl.model.firings import check_firings, firings
from rxn.dsl.model.maths.expressions import TIME, ZERO, Expr, fold, names_in, symbol, walk
from rxn.dsl.model.membranes import check_membranes
from rxn.dsl.model.model import MAX_ORDER, MAX_STOICHIOMETRY, Event, Formula, Model, Parameter, Reaction, Species

_LONGEST_CYCLE_SHOWN = 12


def check(model: Model, report: Report) -> None:
    """Add the faults of `model` to `report`. Undeclared names are left to the reader, which knows where they are."""
    others = {name for name, declared in model.declarations.items() if not isinstance(declared, Species)}
    for reaction in () if _are_plainly_sound(model.reactions, others) else model.reactions:
        with report:
            _check_reaction(reaction, others)
    for reaction in (*model.reactions, *(r for body in model.bodies for r in body.reactions)) if model.space else ():
        if reaction.bursts:
            hint = "a coefficient must then be a number or a const"
            report.add(Diagnostic("a model with a space cannot have bursts", reaction.position, hint))
    check_draws(model, report)
    check_firings(model, report)
    for reaction in (reaction for body in model.bodies for reaction in body.reactions):
        with report:
            _check_size(reaction)
    for event in model.events:
        with report:
            _check_assignments(model, event)
            _check_division(model, event)
    if model.compartments:
        check_compartments(model, report)
    with report:
        _refuse_cycles(model)
        _check_what_varies(model, report)
        if model.space and model.variables:
            raise error_at(model.variables[0].position, "a model with a space cannot have continuous variables")
        if model.space:
            check_space(model, model.space, report)
            check_membranes(model, model.space, report)
        if model.space and model.bodies:
            check_bodies(model, model.space, report)


def in_order(model: Model) -> list[str]:
    """Return the declared names, each after those that its value uses."""
    uses = {name: () if d.value.op == "number" else names_in(d.value) for name, d in model.declarations.items()}
    mentioned = dict.fromkeys(chain.from_iterable((name, *used) for name, used in uses.items()))
    # Most names of a large model neither use nor are used by another, and need no sorting.
    linked = {name for name, used in uses.items() if used}.union(*uses.values())
    sorter = TopologicalSorter({name: () for name in mentioned if name in linked})
    for name in filter(uses.get, uses):
        sorter.add(name, *uses[name])
    return [name for name in mentioned if name in uses and not uses[name]] + [*filter(uses.get, sorter.static_order())]


class Dependence:
    """Finds which of some leaves an expression depends on, through formulas and parameters but not `initial`."""

    def __init__(self, model: Model, leaves: Iterable[Expr]) -> None:
        self._model = model
        self._memo: dict[Expr, Expr | None] = {leaf: leaf for leaf in leaves}

    def __call__(self, expr: Expr) -> Expr | None:
        return fold(expr, lambda _, found: next(filter(None, found), None), self._memo, self._operands)

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        if node.op == "symbol" and isinstance(
            declared := self._model.declarations.get(node.value), Formula | Parameter
        ):
            return (declared.value,)
        return () if node.op == "initial" else node.args


def _refuse_cycles(model: Model) -> None:
    try:
        in_order(model)
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = cycle if len(cycle) <= _LONGEST_CYCLE_SHOWN else [*cycle[: _LONGEST_CYCLE_SHOWN - 2], "...", cycle[-1]]
        message = f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(shown)}"
        raise error_at(model.declarations[cycle[0]].position, message, "give one of them a value of its own") from None


def _are_plainly_sound(reactions: Sequence[Reaction], others: set[str]) -> bool:
    """Return whether no reaction can fail `_check_reaction`, from their distinct terms, which are far fewer."""
    taken = [reaction.reactants for reaction in reactions]
    terms = set(chain(*taken, *(reaction.products for reaction in reactions)))
    largest = max((count for _, count in terms), default=0)
    is_small = largest <= MAX_STOICHIOMETRY and largest * max(map(len, taken), default=0) <= MAX_ORDER
    return is_small and others.isdisjoint(name for name, _ in terms) and not any(each.bursts for each in reactions)


def _check_reaction(reaction: Reaction, others: set[str]) -> None:
    for name, _ in (*reaction.reactants, *reaction.products, *reaction.bursts):
        if name in others:
            hint = "only species take part in reactions; 'fixed species' declares one that never changes"
            raise error_at(reaction.position, f"'{name}' is not a species", hint)
    _check_size(reaction)


def _check_size(reaction: Reaction) -> None:
    for name, count in (*reaction.reactants, *reaction.products):
        if count > MAX_STOICHIOMETRY:
            raise error_at(reaction.position, f"a reaction may take or make at most {MAX_STOICHIOMETRY:,} of '{name}'")
    if reaction.mass_action and reaction.order > MAX_ORDER:
        raise error_at(reaction.position, f"mass action goes up to order {MAX_ORDER}", "give the propensity with '=>'")


def _check_assignments(model: Model, event: Event) -> None:
    seen = set()
    for (name, _), placement in event.placed:
        if any(name == each.name for each in model.inputs):
            raise error_at(event.position, f"an event cannot set the input '{name}'", "its table gives its value")
        if isinstance(model.declarations.get(name), Formula):
            raise error_at(
                event.position, f"an event cannot set the formula '{name}'", "it sets species, variables and parameters"
            )
        if (name, placement.region) in seen:
            raise error_at(event.position, f"this event sets '{name}' twice")
        seen.add((name, placement.region))


def _check_division(model: Model, event: Event) -> None:
    if not (division := event.division):
        return
    if model.space:
        raise error_at(event.position, "a model with a space cannot support division")
    if division.share.op == "number" and not 0 <= division.share.value <= 1:
        message = f"the share that a daughter gets must be from 0 to 1, not {division.share.value:g}"
        raise error_at(event.position, message, "'divide' alone gives it a half")
    for name in division.kept:
        if not isinstance(model.declarations.get(name), Species | None):
            raise error_at(event.position, f"'{name}' is not a species", "only species are divided, so leave it out")


def state_symbols(model: Model) -> list[Expr]:
    """Return the symbols of the species and the continuous variables."""
    return [symbol(each.name) for parts in (model.species, model.variables) for each in parts]


def _check_what_varies(model: Model, report: Report) -> None:
    species, variables = ([symbol(each.name) for each in parts] for parts in (model.species, model.variables))
    fired = [firings(label) for label in {reaction.label for reaction in model.reactions}]
    state = Dependence(model, [TIME, *species, *variables, *fired, *(symbol(each.name) for each in model.inputs)])
    assigned = Dependence(model, (symbol(name) for event in model.events for name, _ in event.assignments))
    clock = Dependence(model, [TIME, *(symbol(v.name) for v in model.variables if v.derivative is not ZERO)])

    def refuse(found: Expr | None, position: Position | None, what: str, hint: str) -> None:
        if found:
            name = "time" if found is TIME else f"firings({found.value})" if found.op == "firings" else found.value
            hint += f"; initial({name}) is its value at the start" if found in (*species, *variables) else ""
            report.add(Diagnostic(f"{what} cannot depend on '{name}', which changes during a run", position, hint))

    for parameter in (parameter for parameter in model.parameters if parameter.name not in model.compartments):
        refuse(state(parameter.value), parameter.position, f"the parameter '{parameter.name}'", "declare it with 'let'")
    jumps, hint = Dependence(model, [TIME, *species, *fired]), "let it follow a 'variable', or write rates with '=>'"
    refuse(jumps(model.volume), model.volume_position, "the volume", hint)
    for size in (model.declarations[name] for name in model.compartments):
        found = (state if isinstance(size, Parameter) else jumps)(size.value)
        refuse(found, size.position, f"the size of '{size.name}'", hint)
    for event in model.events:
        if event.kind in ("at", "every"):
            found = state(event.trigger) or assigned(event.trigger)
            refuse(found, event.position, f"the time after '{event.kind}'", "use 'when time >= ...'")
        elif any(part.op == "==" and clock(part) and TIME not in part.args for part in walk(event.trigger)):
            message = "a variable or a formula of time may pass a value without ever equalling it"
            report.add(Diagnostic(message, event.position, "compare with >= or <=", "warning"))
