"""Makes the `Plan` of a model."""

from dataclasses import replace
from functools import cached_property

from rxn.compiler import kinetics
from rxn.compiler.envelopes import Envelopes
from rxn.compiler.indexing import Values, Varies
from rxn.compiler.kinetics import MassAction
from rxn.compiler.plan import Change, Channel, Handover, Output, Plan, PlannedEvent
from rxn.dsl.errors import ModelError
from rxn.dsl.expr import ONE, ZERO, Expr, apply, number, read, symbol, total
from rxn.dsl.model import Event, Model, Reaction, Side
from rxn.dsl.operations import CONDITIONS

_MOST_WEIGHT = 2**40
"""Of the counts in an observable that is reported as an integer."""


def make_plan(model: Model) -> Plan:
    if model.not_discrete:
        raise ModelError(*model.not_discrete)
    return _Planner(model).plan()


class _Planner:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.values = Values(model)
        self.volume = self.values.live(model.volume)
        self.channels: list[tuple[int, Change, MassAction | Expr]] = []
        self.handovers: list[Handover] = []
        self.watched: list[Expr] = []
        self._laws: dict[tuple[Expr, Side, bool], MassAction | Expr] = {}

    @cached_property
    def envelopes(self) -> Envelopes:
        return Envelopes(self.values)

    @cached_property
    def signal(self) -> int:
        signal = self.values.add_auxiliary()
        self.watched.append(signal)
        return int(signal.value)

    def plan(self) -> Plan:
        values = self.values
        for index, reaction in enumerate(self.model.reactions):
            self._add_reaction(index, reaction)
        triggers = [self._trigger(event) for event in self.model.events]
        events = tuple(
            PlannedEvent(event, *trigger, self._assignments(event))
            for event, trigger in zip(self.model.events, triggers, strict=True)
        )
        rate_constants: dict[int, int] = {}
        channels = []
        for index, change, law in self.channels:
            if isinstance(law, Expr):
                channels.append(Channel(index, change, law=law))
                continue
            rate = values.constant_index(law.constant)
            rate_constants.setdefault(rate, index)
            is_simple = len(law.factors) <= 2
            channels.append(
                Channel(index, change, rate, law.factors) if is_simple else Channel(index, change, law=law.law())
            )
        plan = Plan(
            self.model,
            tuple(channels),
            values.variables,
            values.size,
            values.inputs,
            rate_constants=rate_constants,
            outputs=self._outputs(),
            events=events,
            handovers=tuple(self.handovers),
            signal=self.signal if self.handovers else -1,
            window=self.envelopes.window() if "envelopes" in vars(self) else None,
            watch=total(self.watched),
        ).map(values.hoist)
        return replace(plan, size=values.size, derived=tuple(values.derived.items()))

    def _law(self, reaction: Reaction) -> MassAction | Expr:
        values = self.values
        needs = [(values.index[name], needed) for name, needed in reaction.reactants]
        law = values.live(reaction.rate)
        if reaction.mass_action:
            stated = kinetics.combinatorial(law, needs, self.volume)
            if values.is_constant(law):
                return stated
            law = stated.law()
        return kinetics.recognise(law, needs, values.is_constant) or kinetics.guarded(law, needs)

    def _change(self, reaction: Reaction) -> Change:
        net = dict(reaction.products)
        for name, needed in reaction.reactants:
            net[name] = net.get(name, 0) - needed
        species, index = self.model.species, self.values.index
        return tuple((index[name], by) for name, by in net.items() if by and not species[index[name]].fixed)

    def _add_reaction(self, index: int, reaction: Reaction) -> None:
        key = (reaction.rate, reaction.reactants, reaction.mass_action)
        law = self._laws.get(key) or self._laws.setdefault(key, self._law(reaction))
        change = self._change(reaction)
        handover = Handover(index, ONE, change)
        if reaction.delay not in (None, ZERO):
            assert reaction.delay
            taken, made = (tuple(item for item in change if (item[1] > 0) is sign) for sign in (False, True))
            handover = Handover(index, ONE, taken, self.values.live(reaction.delay), made)
            change = self._hand_over(handover)
        if isinstance(law, Expr) and Varies.WITH_TIME in self.values.varies(law):
            law, gap, chance = self.envelopes.rate(index, law)
            self.channels.append((index, self._hand_over(handover._replace(chance=chance)), gap))
        self.channels.append((index, change, law))

    def _hand_over(self, handover: Handover) -> Change:
        self.handovers.append(handover)
        return ((self.signal, len(self.handovers)),)

    def _trigger(self, event: Event) -> tuple[Expr, int]:
        trigger = self.values.live(event.trigger)
        memory = self.values.add_auxiliary(number(event.skip_start and event.kind == "when"))
        if event.kind in ("when", "stop"):
            trigger = trigger if trigger.op in CONDITIONS else apply("!=", trigger, 0)
            is_timed = Varies.WITH_TIME in self.values.varies(trigger)
            self.watched.append(
                self.envelopes.may_change(trigger, memory) if is_timed else apply("!=", trigger, memory)
            )
        return trigger, memory.value

    def _assignments(self, event: Event) -> tuple[tuple[int, Expr], ...]:
        values = self.values
        return tuple(target for name, value in event.assignments for target in values.targets(name, values.live(value)))

    def _outputs(self) -> dict[str, Output]:
        names = [formula.name for formula in self.model.formulas if formula.observed]
        if self.model.events:
            names += [p.name for p in self.model.parameters if self.values.varies(self.values.live(symbol(p.name)))]
        live = {name: self.values.live(symbol(name)) for name in names}
        return {name: Output(value, 0 < read(value, _weight) <= _MOST_WEIGHT) for name, value in live.items()}


def _weight(node: Expr, args: list[float]) -> float:
    """How many counts an expression adds up, if it only adds whole multiples of counts; infinite if not."""
    if node.op == "count":
        return 1
    if node.op in ("+", "neg"):
        return sum(args)
    if node.op == "*":
        for factor, weight in zip(node.args, reversed(args), strict=True):
            if factor.op == "number" and factor.value.is_integer():
                return float(abs(factor.value) * weight)
    return float("inf")
