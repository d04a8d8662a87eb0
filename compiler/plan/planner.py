"""Makes the `Plan` of a model."""

from dataclasses import replace
from functools import cached_property

from rxn.compiler.plan import kinetics
from rxn.compiler.plan.cancellation import without_negative_rounding
from rxn.compiler.plan.continuous import VariablePlanner
from rxn.compiler.plan.draws import drawn_names, with_randomness
from rxn.compiler.plan.indexing import Values, Varies
from rxn.compiler.plan.kinetics import MassAction
from rxn.compiler.plan.plan import (
    ANYWHERE,
    Change,
    Channel,
    DeferredFiring,
    Output,
    Plan,
    PlannedEvent,
    Semantics,
    VoxelAmount,
    Window,
)
from rxn.compiler.plan.spatial.body_planner import BodyPlanner
from rxn.compiler.plan.spatial.membrane_planner import AtMembrane
from rxn.compiler.plan.spatial.space_planner import SpacePlanner
from rxn.compiler.plan.time_bounds import TimeBounds, time_thresholds
from rxn.dsl.errors import ModelError, error_at
from rxn.dsl.gc_pause import collector_paused
from rxn.dsl.model.compartments import mass_action_volume
from rxn.dsl.model.firings import with_counters
from rxn.dsl.model.maths.distributions import expected_value
from rxn.dsl.model.maths.expressions import NAN, ONE, ZERO, Expr, apply, fold, number, substitute, symbol, total, walk
from rxn.dsl.model.maths.operations import CONDITIONS
from rxn.dsl.model.model import Event, Model, Reaction, Side
from rxn.dsl.model.space import VOXEL_VOLUME

_MAX_WEIGHT = 2**40
"""The largest sum of coefficients in an observable that is reported as an integer."""


@collector_paused()
def make_plan(
    model: Model,
    tolerance: float | None = None,
    semantics: Semantics = Semantics.DISCRETE,
    negative_times: bool = False,
) -> Plan:
    """Return the plan of a model.

    With a `tolerance`, a rate that depends on time is held constant while it changes by no more than that share.
    Runs may start before time 0 only with `negative_times`, which makes bounds over time dearer.
    """
    if model.not_discrete and semantics is not Semantics.DETERMINISTIC:
        raise ModelError(*model.not_discrete)
    return _Planner(with_counters(model), tolerance, semantics, negative_times).plan()


class _Planner:
    def __init__(self, model: Model, tolerance: float | None, semantics: Semantics, negative_times: bool) -> None:
        self.model, self.tolerance, self.semantics = model, tolerance, semantics
        self.negative_times = negative_times
        is_deterministic = semantics is Semantics.DETERMINISTIC
        self.values = Values(model, semantics)
        self.variables = VariablePlanner(self.values, is_solved_by_driver=not is_deterministic)
        if semantics is Semantics.DETERMINISTIC:
            self.values.stop_at_rows(each.name for each in model.inputs)
        self.space = SpacePlanner(self.values) if model.space else None
        self.local = self.space.local if self.space else self.values.live
        self.overall = self.space.overall if self.space else self.values.live
        self.volume = self.local(VOXEL_VOLUME if self.space else model.volume)
        self.channels: list[tuple[int, Change, MassAction | Expr]] = []
        self.deferred_firings: list[DeferredFiring] = []
        self.watched: list[Expr] = []
        self.thresholds: dict[Expr, None] = {}
        self._divides = any(event.division for event in model.events)
        self._share = self.values.add_auxiliary().value if self._divides else -1
        self._changeable = {species.name: index for index, species in enumerate(model.species) if not species.fixed}
        self._laws: dict[tuple[Expr, Side, bool, str, Expr, bool], MassAction | Expr] = {}

    @cached_property
    def time_bounds(self) -> TimeBounds:
        return TimeBounds(self.values, self.variables, self.negative_times)

    @cached_property
    def signal(self) -> int:
        signal = self.values.add_auxiliary()
        self.watched.append(signal)
        return int(signal.value)

    def plan(self) -> Plan:
        values = self.values
        for index, reaction in enumerate(self.model.reactions):
            self._add_reaction(index, reaction)
        permeabilities = self._add_permeation()
        triggers = [self._trigger(event) for event in self.model.events]
        right_sides = [self._right_sides(event) for event in self.model.events]
        timings = [self._timing(event) for event in self.model.events]
        outputs = self._outputs()
        variables = self.variables.plan() if self.model.variables else None
        self.watched.append(self.variables.derivatives_changed())
        voxel_amounts = self.space.initial_voxel_amounts() if self.space else ()
        bodies = BodyPlanner(values, self.space).plan() if self.space and self.space.geometry.has_bodies else None
        # The auxiliaries are all there now, and constants may follow.
        events = tuple(map(self._event, self.model.events, triggers, right_sides, timings))
        space = self.space.plan(voxel_amounts, bodies) if self.space else None
        rate_constants: dict[int, int] = {}
        channels = []
        for index, change, law in self.channels:
            if isinstance(law, Expr):
                channels.append(Channel(index, change, law=law))
                continue
            rate = values.constant_index(law.constant)
            rate_constants.setdefault(rate, index)
            is_discrete = self.semantics is Semantics.DISCRETE
            if len(law.factors) <= 2 and (is_discrete or len(set(law.factors)) == len(law.factors)):
                channels.append(Channel(index, change, rate, law.factors))
            else:
                channels.append(Channel(index, change, law=law.law() if is_discrete else law.flux()))
        for index, jump in enumerate(space.jumps if space else (), len(self.model.reactions)):
            rate_constants.setdefault(jump.diffusivity, index)
        for index, permeability in permeabilities.items():
            rate_constants.setdefault(values.constant_index(permeability), index)
        window = self._window() if "time_bounds" in vars(self) else None
        plan = Plan(
            self.model,
            tuple(channels),
            values.variables,
            values.size,
            values.inputs,
            rate_constants=rate_constants,
            outputs=outputs,
            events=events,
            thresholds=tuple(self.thresholds),
            deferred_firings=tuple(self.deferred_firings),
            signal=self.signal if self.deferred_firings else -1,
            window=window,
            watch=total(self.watched),
            space=space,
            continuous=variables,
            tabulated=tuple(values.tabulated.values()),
            semantics=self.semantics,
        ).map(values.hoist)
        return with_randomness(replace(plan, size=values.size, derived=tuple(values.derived.items())), values.draws)

    def _window(self) -> Window:
        """Return the window. In space a step does not stop for one voxel's state, so a window must suit any state."""
        if not self.space:
            self.watched.append(self.time_bounds.outgrown())
        return self.time_bounds.window(self.tolerance if self.space else None)

    def _add_permeation(self) -> dict[int, Expr]:
        """Add the channels that cross membranes, and return the permeabilities by their numbers."""
        if not self.space or not self.space.membranes:
            return {}
        space = self.space.geometry.space
        numbered = dict(enumerate(space.permeabilities, len(self.model.reactions) + len(space.diffusions)))
        self.channels += [(n, *way) for n, each in numbered.items() for way in self.space.membranes.permeation(each)]
        return {index: self.values.live(each.rate) for index, each in numbered.items()}

    def _local(self, expr: Expr, at: AtMembrane | None) -> Expr:
        return self.space.local(expr, at.leaves) if self.space and at else self.local(expr)

    def _law(self, reaction: Reaction, at: AtMembrane | None) -> MassAction | Expr:
        values = self.values
        needs = [(values.index[name], needed) for name, needed in reaction.reactants]
        needs = [(at.index_of(index), needed) for index, needed in needs] if at else needs
        law = self._local(reaction.rate, at)
        if reaction.mass_action:
            volume = self.local(mass_action_volume(self.model, reaction)) if self.model.compartments else self.volume
            if self.model.variables and Varies.WITH_STATE in values.varies(volume):
                volume = apply("if", apply(">", volume, 0), volume, NAN)  # the rate equations would accept any sign
            stated = kinetics.combinatorial(law * at.scale if at else law, needs, ONE if at else volume)
            is_confined = reaction.region or at or (self.space and self.space.membranes and not needs)
            if values.is_constant(stated.constant) and not is_confined:
                return stated
            is_guarded, law = (
                values.is_constant(law),
                stated.law() if self.semantics is Semantics.DISCRETE else stated.flux(),
            )
            needs = [] if is_guarded else needs
        if self.space and (flag := at.flag if at else self.space.flag_at("", reaction.region)) is not ONE:
            law = apply("if", flag, law, 0)
        if self.semantics is not Semantics.DISCRETE:
            return kinetics.guarded(law, needs * (self.semantics is Semantics.LANGEVIN), is_real=True)
        if recognised := kinetics.recognise(law, needs, values.is_constant):
            return recognised
        law = without_negative_rounding(law, values.varies)
        return kinetics.guarded(law, needs, otherwise=apply("min", law, 0) if reaction.is_net else ZERO)

    def _change(self, reaction: Reaction) -> Change:
        index = self._changeable
        return tuple([(index[name], by) for name, by in reaction.change.items() if name in index])

    def _add_reaction(self, index: int, reaction: Reaction) -> None:
        volume = mass_action_volume(self.model, reaction)
        key = (reaction.rate, reaction.reactants, reaction.mass_action, reaction.region, volume, reaction.is_net)
        change = self._change(reaction)
        if at := self.space.membranes.reaction(reaction) if self.space and self.space.membranes else None:
            law, change = self._law(reaction, at), tuple((at.index_of(species), by) for species, by in change)
        else:
            law = self._laws.get(key) or self._laws.setdefault(key, self._law(reaction, None))
        if isinstance(law, MassAction) and reaction.delay is None and not reaction.bursts:
            self.channels.append((index, change, law))
            return
        bursts = [(self._changeable[name], size) for name, size in reaction.bursts if name in self._changeable]
        if bursts and self.semantics is Semantics.DETERMINISTIC:
            self._add_mean_bursts(index, law, bursts)
            bursts = []

        def drawn(expr: Expr) -> Expr:
            return self.values.draws.numbered(self._local(expr, at), reaction.position)

        deferred = DeferredFiring(index, ONE, change, bursts=tuple((species, drawn(size)) for species, size in bursts))
        if reaction.delay not in (None, ZERO):
            assert reaction.delay
            made = tuple((n, by) for n, by in change if by > 0 and (at or not self.model.species[n].is_counter))
            taken = tuple(item for item in change if item not in made)
            deferred = deferred._replace(now=taken, delay=drawn(reaction.delay), later=made)
            if self._divides:  # a division changes what is under way, and only bursts carry their own sizes
                sizes = ((species, number(by)) for species, by in made)
                deferred = deferred._replace(later=(), bursts=(*deferred.bursts, *sizes))
        if bursts or reaction.delay not in (None, ZERO):
            change = self._defer(deferred)
        if isinstance(law, Expr) and self._needs_window(law):
            if self.tolerance:
                law = self.time_bounds.midway(index, law, self.tolerance)
            else:
                law, gap, chance = self.time_bounds.rate(index, law)
                self.channels.append((index, self._defer(deferred._replace(chance=chance)), gap))
        self.channels.append((index, change, law))

    def _add_mean_bursts(self, index: int, law: MassAction | Expr, bursts: list[tuple[int, Expr]]) -> None:
        """Add a channel for the mean flux of each burst of a reaction."""
        for species, size in bursts:
            if not (mean := expected_value(size)):
                message = "the rate equations take the mean of a burst, and this one's is not known"
                hint = "add and scale its draws, and apply no other function to them"
                raise error_at(self.model.reactions[index].position, message, hint)
            flux = law if isinstance(law, Expr) else law.flux()
            mean = self.local(apply("if", apply(">=", mean, 0), mean, NAN))
            counts = (leaf for leaf in walk(mean) if leaf.op == "count" and leaf.value < len(self.model.species))
            mean = substitute(mean, {leaf: apply("max", leaf, 0) for leaf in counts})  # the solver may stray below 0
            self.channels.append((index, ((species, 1),), flux * mean))

    def _needs_window(self, expr: Expr) -> bool:
        return Varies.WITH_TIME in self.values.varies(expr) and self.semantics is not Semantics.DETERMINISTIC

    def _defer(self, deferred: DeferredFiring) -> Change:
        self.deferred_firings.append(deferred)
        return ((self.signal, len(self.deferred_firings)),)

    def _trigger(self, event: Event) -> tuple[Expr, int]:
        trigger = self.overall(event.trigger)
        memory = self.values.add_auxiliary(number(event.skip_start and event.kind == "when"))
        if event.kind in ("when", "stop"):
            trigger = trigger if trigger.op in CONDITIONS else apply("!=", trigger, 0)
            thresholds = time_thresholds(trigger, self.values) if self._needs_window(trigger) else []
            if thresholds is None:
                self.watched.append(self.time_bounds.may_change(trigger, memory))
            elif not thresholds or Varies.WITH_STATE in self.values.varies(trigger):
                self.watched.append(apply("!=", trigger, memory))
            self.thresholds |= dict.fromkeys(thresholds or ())
        return trigger, memory.value

    def _right_sides(self, event: Event) -> list[Expr]:
        sides = [(self.local if placed.per_voxel else self.overall)(value) for (_, value), placed in event.placed]
        if event.division:  # as the last right side, the share is evaluated and kept with the others
            sides.append(self.overall(event.division.share))
        return [self.values.draws.numbered(side, event.position) for side in sides]

    def _timing(self, event: Event) -> list[Expr]:
        delay = self.values.draws.numbered(self.overall(event.delay or ZERO), event.position)
        return [delay, self.overall(event.priority or ZERO)]

    def _event(
        self, event: Event, trigger: tuple[Expr, int], right_sides: list[Expr], timing: list[Expr]
    ) -> PlannedEvent:
        assignments, regions, voxel_amounts = [], [], []
        for ((name, _), placement), value in zip(event.placed, right_sides, strict=not event.division):
            region = self.space.home(name, placement.region) if self.space else ANYWHERE
            if placement.per_voxel:
                voxel_amounts.append(VoxelAmount(self.values.index[name], value, region))
                continue
            for target in self.values.targets(name, value):
                assignments.append(target)
                regions.append(region)
        if event.division:
            assignments.append((self._share, right_sides[-1]))
            regions.append(ANYWHERE)
        return PlannedEvent(event, *trigger, tuple(assignments), tuple(regions), tuple(voxel_amounts), *timing)

    def _outputs(self) -> dict[str, Output]:
        names = [variable.name for variable in self.model.variables]
        names += [formula.name for formula in self.model.formulas if formula.observed]
        names += [each.name for each in self.model.inputs if each.name in self.model.declarations]
        if self.model.events:
            names += [p.name for p in self.model.parameters if self.values.varies(self.values.live(symbol(p.name)))]
        if self.values.draws.declared:
            drawn = drawn_names(self.model)
            names += [parameter.name for parameter in self.model.parameters if parameter.name in drawn]
        outputs = {}
        for name in names:
            live = self.values.live(symbol(name))
            value = self.space.overall(symbol(name), is_tracked=False) if self.space else live
            outputs[name] = Output(
                value, self.semantics is Semantics.DISCRETE and 0 < fold(live, _weight) <= _MAX_WEIGHT
            )
        return outputs


def _weight(node: Expr, args: list[float]) -> float:
    """Return how many counts an expression adds up, or infinity unless it only adds whole multiples of counts."""
    if node.op == "count" or (node.op == "within" and node.args[0].op in ("symbol", "content")):
        return 1
    if node.op in ("+", "neg"):
        return sum(args)
    if node.op == "*":
        for factor, weight in zip(node.args, reversed(args), strict=True):
            if factor.op == "number" and factor.value.is_integer():
                return float(abs(factor.value) * weight)
    return float("inf")
