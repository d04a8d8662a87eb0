"""The levels of multilevel Monte Carlo (Anderson and Higham, 2012; Senapati, 2018, chapter 3).

A leaping path holds its propensities fixed over each `STEP`. The levels add up to the exact mean as long as a path of
one step is the same process wherever it appears, however coarse. So its counts may go below zero, and are then read as
zero; a faulty propensity is read as zero; and no reaction is expected more than `CAP` times in a step.
"""

from dataclasses import replace

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.estimators.coupled_pair import coupled, joined, paired_name, renamed, with_explicit_laws
from rxn.compiler.estimators.observables import MARK, SPACE, MethodRequest, refuse
from rxn.compiler.ir import REAL, Array, Value, subroutine
from rxn.compiler.ir.distributions import poisson_lanes
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.ir.random import Streams
from rxn.compiler.methods.choice import Choice
from rxn.compiler.methods.exact.direct import is_small
from rxn.compiler.methods.info import BURSTS, DELAYS, DIVISION, DRAWS, INPUTS, TRIGGERS, VARIABLES, MethodInfo
from rxn.compiler.pipeline import Variant
from rxn.compiler.plan.planner import make_plan
from rxn.dsl.model.maths.expressions import ONE, ZERO, apply, substitute, symbol
from rxn.dsl.model.model import Event, Formula, Model, Parameter, map_expressions

STEP, CAP = f"{MARK}step", f"{MARK}cap"
"""The names of two parameters of each leaping copy: the length of a step, and the cap on a reaction's mean firings."""
_GRID = f"{MARK}fine step", f"{MARK}ratio"


def leaps(choice: Choice, requested: MethodRequest) -> Choice:
    """Return a fine leaping path minus a coupled coarse one, whose step is a whole multiple of the fine step.

    If the coarse step is set to 0, the fine path is observed alone.
    """
    refuse(
        choice, "mlmc", (SPACE, BURSTS, DRAWS, DELAYS, DIVISION, INPUTS, TRIGGERS, VARIABLES), "the estimator 'plain'"
    )
    fine, coarse_step = _leaping(choice.plan.model), symbol(paired_name(STEP))
    pair = joined(fine, renamed(fine), lambda a, b: apply("if", coarse_step, a - b, a))
    # As observables the laws reach the method as they are, and read the time themselves.
    read = {_law(number): reaction.rate for number, reaction in enumerate(pair.reactions)}
    read |= dict(zip(_GRID, (symbol(STEP), coarse_step / symbol(STEP)), strict=True))
    formulas = (*pair.formulas, *(Formula(name, value, True) for name, value in read.items()))
    idle = tuple(replace(reaction, rate=ZERO) for reaction in pair.reactions)
    info = MethodInfo("leaps", "", lambda run: _Leaps(run, is_small(choice.plan)), exact=False)
    return Variant(make_plan(replace(pair, formulas=formulas, reactions=idle)), info, {}, "", width=Streams.COUNT)


def correction(choice: Choice, requested: MethodRequest) -> Choice:
    """Return an exact path minus a coupled leaping one, whose propensities are parameters that an event renews."""
    model = choice.plan.model
    leaping = _leaping(model)
    laws = tuple((_law(number), reaction.rate) for number, reaction in enumerate(leaping.reactions))
    leaping = replace(
        leaping,
        parameters=(*leaping.parameters, *(Parameter(name, ZERO) for name, _ in laws)),
        reactions=tuple(replace(r, rate=symbol(_law(number))) for number, r in enumerate(leaping.reactions)),
        events=(*leaping.events, Event("at", ZERO, laws), Event("every", symbol(STEP), laws)),
    )
    return coupled(choice, requested, with_explicit_laws(model), renamed(leaping))


def _law(number: int) -> str:
    return f"{MARK}law {number}"


def _leaping(model: Model) -> Model:
    """Return `model` as a leaping path reads it, with counts floored at zero and propensities capped."""
    floored = {symbol(species.name): apply("max", symbol(species.name), 0) for species in model.species}
    model = map_expressions(with_explicit_laws(model), lambda expr: substitute(expr, floored))
    max_rate = symbol(CAP) / symbol(STEP)

    def lenient(event: Event) -> Event:
        counts = ((n, apply("max", value, 0) if symbol(n) in floored else value) for n, value in event.assignments)
        return replace(event, assignments=tuple(counts))

    return replace(
        model,
        parameters=(*model.parameters, Parameter(STEP, ONE), Parameter(CAP, ONE)),
        species=tuple(replace(species, rounded=True) for species in model.species),
        reactions=tuple(
            replace(r, rate=apply("if", apply(">", r.rate, 0), apply("min", r.rate, max_rate), 0))
            for r in model.reactions
        ),
        events=tuple(map(lenient, model.events)),
    )


class _Leaps(Method):
    """Coupled tau-leaping, with a run and a Poisson stream in each SIMD lane. Each Poisson draw counts as a firing.

    A sample or an event may cut a step in two, which renews no propensity.
    """

    def __init__(self, run: Run, is_unrolled: bool) -> None:
        super().__init__(run)
        k, outputs, channels = self.k, self.plan.outputs, self.plan.channels
        self._is_unrolled, self._count = is_unrolled, len(channels) // 2
        self._laws = run.expressions("laws", [outputs[_law(n)].value for n in range(len(channels))], rates=True)
        self._grid = run.expressions("grid", [outputs[name].value for name in _GRID])
        self._changes = k.lists("changes", [channel.change for channel in channels], fields=2)
        self._fine, self._coarse = k.array("fine", self._count), k.array("coarse", self._count)
        self._steps, self._coarse_due = k.scalar("steps"), k.scalar("coarse due")

    def start(self) -> None:
        with self.k.when(self.run.time == self.run.start_time):  # an event that sets a parameter calls it too
            self._steps.set(0.0)
            self._coarse_due.set(0.0)

    def changed(self, variable: Value) -> None:
        pass

    def resume(self) -> None:
        pass

    def advance(self) -> None:
        k, run = self.k, self.run
        step, ratio = self._grid.value(0), self._grid.value(1)
        with k.loop() as loop:
            is_due = run.time >= self._steps * step
            is_coarse_due = is_due & (ratio != 0) & (self._steps == self._coarse_due)
            self._freeze(self._fine, 0, is_due)
            self._freeze(self._coarse, self._count, is_coarse_due)
            self._coarse_due += is_coarse_due.select(ratio, 0.0)
            self._steps += is_due
            end = (self._steps * step).min(run.horizon)
            self._leap((run.live != 0).select(end - run.time, 0.0), ratio != 0)
            run.time.set(end)
            run.next.set((end < run.horizon).select(end, next_up(end)))
            run.spend(20 + 150 * self._count)
            loop.exit_if(((run.live != 0) & run.must_stop()).any() | (run.job.budget <= 0))

    def _freeze(self, propensities: Array, first: int, is_due: Value) -> None:
        """Emit code that evaluates one path's propensities for its next step, in the lanes where that is due."""
        with self.k.when(is_due.any()):
            for reaction in self.k.each(self._count, self._is_unrolled):
                propensities[reaction] = is_due.select(self._laws.value(reaction + first), propensities[reaction])

    def _leap(self, span: Value, is_paired: Value) -> None:
        """Emit a leap of both paths, with one shared Poisson draw for each reaction and one for the excess."""
        for reaction in self.k.each(self._count, self._is_unrolled):
            fine = self._fine[reaction]
            coarse = is_paired.select(self._coarse[reaction], fine)
            shared, excess = self._draw(fine.min(coarse) * span), self._draw(abs(fine - coarse) * span)
            for first, is_ahead in ((0, fine > coarse), (self._count, coarse > fine)):
                firings = shared + is_ahead.select(excess, 0.0)
                for species, by in self._changes.over(reaction + first):
                    self.run.values[species] += firings * by

    @subroutine(REAL)
    def _draw(self, mean: Value) -> Value:
        self.run.firings_left -= mean > 0
        return poisson_lanes(self.run.random, (mean > 0).select(mean, 0.0))
