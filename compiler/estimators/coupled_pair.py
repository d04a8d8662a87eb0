"""A coupled pair: two copies of a network as one model, with the split coupling of Anderson and Higham (2012).

Each reaction becomes three. One fires in both copies, at the lesser of their propensities, and one in each copy alone,
at the remainder of its own. So each copy is still an exact run, and any exact method can simulate the pair.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from rxn.compiler.estimators.observables import MARK, SPACE, STOPS, MethodRequest, observables, refuse, with_observables
from rxn.compiler.methods.choice import Choice
from rxn.compiler.methods.info import BURSTS, DELAYS, DRAWS, Feature
from rxn.compiler.plan import kinetics
from rxn.compiler.plan.plan import count
from rxn.dsl.model.checks.network import Dependence, state_symbols
from rxn.dsl.model.compartments import mass_action_volume
from rxn.dsl.model.maths.expressions import INFINITY, TIME, ZERO, Expr, apply, substitute, symbol
from rxn.dsl.model.model import Event, Model, Parameter, Reaction, map_expressions

T = TypeVar("T")

HALT = f"{MARK}halt"
"""In a pair, the parameter that holds the time at which a copy stopped, and infinity until then."""
_STOPS_AND_DELAYS = Feature("'stop when' with delays", lambda model: STOPS.is_in(model) and DELAYS.is_in(model))


def paired_name(name: str) -> str:
    """Return the name that `name` has in the second copy."""
    return name + MARK


def renamed(model: Model) -> Model:
    """Return the second copy of `model`, in which every name is its `paired_name`."""
    names = {symbol(name): symbol(paired_name(name)) for name in model.declarations}
    model = map_expressions(model, lambda expr: substitute(expr, names))

    def paired(pairs: tuple[tuple[str, T], ...]) -> tuple[tuple[str, T], ...]:
        return tuple((paired_name(name), other) for name, other in pairs)

    def paired_event(event: Event) -> Event:
        division = event.division and replace(event.division, kept=tuple(map(paired_name, event.division.kept)))
        return replace(event, assignments=paired(event.assignments), division=division)

    return replace(
        model,
        parameters=tuple(replace(p, name=paired_name(p.name)) for p in model.parameters),
        species=tuple(replace(s, name=paired_name(s.name)) for s in model.species),
        variables=tuple(replace(v, name=paired_name(v.name)) for v in model.variables),
        formulas=tuple(replace(f, name=paired_name(f.name)) for f in model.formulas),
        reactions=tuple(
            replace(r, reactants=paired(r.reactants), products=paired(r.products)) for r in model.reactions
        ),
        events=tuple(map(paired_event, model.events)),
    )


def joined(first: Model, second: Model, combine: Callable[[Expr, Expr], Expr]) -> Model:
    """Return both models side by side as one, which observes `combine` of each pair of their observables."""
    both = replace(
        first,
        parameters=first.parameters + second.parameters,
        species=first.species + second.species,
        variables=first.variables + second.variables,
        formulas=first.formulas + second.formulas,
        reactions=first.reactions + second.reactions,
        events=_sparing(first.events, second) + _sparing(second.events, first),
    )
    return with_observables(both, list(map(combine, observables(first), observables(second))))


def _sparing(events: tuple[Event, ...], other: Model) -> tuple[Event, ...]:
    """Return the events of one copy, with divisions that leave the species of the other copy alone."""
    spared = tuple(species.name for species in other.species)
    return tuple(replace(e, division=e.division and replace(e.division, kept=e.division.kept + spared)) for e in events)


def with_explicit_laws(model: Model) -> Model:
    """Rewrite each reaction as a full propensity and a net change, held as products that may be negative."""
    varies = Dependence(model, [TIME, *state_symbols(model)])

    def explicit(reaction: Reaction) -> Reaction:
        needs, law = list(enumerate(needed for _, needed in reaction.reactants)), reaction.rate
        if reaction.mass_action:
            law = kinetics.combinatorial(law, needs, mass_action_volume(model, reaction)).law()
        if not reaction.mass_action or varies(reaction.rate):
            law = kinetics.guarded(law, needs)
        law = substitute(law, {count(index): symbol(name) for index, (name, _) in enumerate(reaction.reactants)})
        return replace(reaction, reactants=(), products=tuple(reaction.change.items()), rate=law, mass_action=False)

    return replace(model, reactions=tuple(map(explicit, model.reactions)))


def coupled(choice: Choice, requested: MethodRequest, first: Model, second: Model) -> Choice:
    """Couple two copies of the model of `choice`, and observe the first minus the second.

    Both must have explicit propensities, as `with_explicit_laws` gives them.
    """
    reactions = [part for pair in zip(first.reactions, second.reactions, strict=True) for part in _split(*pair)]
    pair = requested.choose(replace(joined(first, second, Expr.__sub__), reactions=tuple(reactions)))
    return named(pair, [reaction for reaction in choice.plan.model.reactions for _ in range(3)])


def named(choice: Choice, reactions: Sequence[Reaction]) -> Choice:
    """Give the channels of `choice` these reactions, so that an error names a reaction as the user wrote it."""
    return replace(choice, plan=replace(choice.plan, model=replace(choice.plan.model, reactions=tuple(reactions))))


def _split(a: Reaction, b: Reaction) -> list[Reaction]:
    """Return the three reactions that couple `a` and `b`: the shared one, and the remainder of each."""
    rates = [apply("min", a.rate, b.rate), apply("max", a.rate - b.rate, 0), apply("max", b.rate - a.rate, 0)]
    if a.delay and b.delay:  # a shared firing can have only one delay
        agree = apply("==", a.delay, b.delay)
        rates = [apply("if", agree, rate, alone) for rate, alone in zip(rates, (ZERO, a.rate, b.rate), strict=True)]
    parts = (replace(a, products=a.products + b.products), a, b)
    return [replace(part, rate=rate) for part, rate in zip(parts, rates, strict=True)]


def differences(choice: Choice, requested: MethodRequest) -> Choice:
    """Return the pair for coupled finite differences (Anderson, 2012), whose copies differ only in their settings."""
    refuse(choice, "coupled", (SPACE, BURSTS, DRAWS, _STOPS_AND_DELAYS), "the estimator 'independent'")
    model = with_explicit_laws(choice.plan.model)
    model = _halting(model) if STOPS.is_in(model) else model
    return coupled(choice, requested, model, renamed(model))


def _halting(model: Model) -> Model:
    """Replace `stop when`, which would end both copies, with an event that freezes its own copy alone."""
    halt = symbol(HALT)

    def gated(event: Event) -> Event:
        if event.kind == "stop":
            return replace(event, kind="when", skip_start=False, assignments=((HALT, apply("min", halt, TIME)),))
        is_live = apply("<=", TIME, halt)
        if event.division:
            event = replace(
                event, division=replace(event.division, share=apply("if", is_live, event.division.share, 1))
            )
        return replace(event, assignments=tuple((n, apply("if", is_live, v, symbol(n))) for n, v in event.assignments))

    def frozen(rate: Expr) -> Expr:
        return apply("if", apply("==", halt, INFINITY), rate, 0)

    return replace(
        model,
        variables=tuple(replace(v, derivative=frozen(v.derivative)) for v in model.variables),
        parameters=(*model.parameters, Parameter(HALT, INFINITY)),
        reactions=tuple(replace(r, rate=frozen(r.rate)) for r in model.reactions),
        events=tuple(map(gated, model.events)),
    )
