"""Expressions with random draws, and their two uses that need no event: bursts, and the start of a run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import accumulate

from rxn.compiler.abi import Status
from rxn.compiler.driver.limits import as_count
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.samplers import SAMPLERS
from rxn.compiler.ir import INT, Value, Variable, subroutine
from rxn.compiler.plan.plan import constant
from rxn.dsl.model.maths.distributions import draws_in
from rxn.dsl.model.maths.expressions import INFINITY, Expr, apply, fold, rebuild


class RandomTable:
    """A list of expressions that may hold draws, any of which scalar code can evaluate by its index.

    All the draws of an expression are made first, inner before outer, and each is stored among the run's values. One
    whose arguments are out of range is NaN. That is a fault unless it lies in a branch that is not taken.
    """

    def __init__(self, run: Run, name: str, expressions: Sequence[Expr]) -> None:
        self.k, self.run, self._randomness = run.k, run, run.plan.randomness
        self._has_draws = bool(self._randomness.sites and draws_in(*expressions))
        if not self._has_draws:
            self._values = run.expressions(name, expressions)
            return
        self._draws: list[Expr] = []
        values, faults, firsts = [], [], [0]
        for expr in expressions:
            value, fault = fold(expr, self._lift)
            values.append(value)
            faults.append(fault)
            firsts.append(len(self._draws))
        self._values, self._faults = run.expressions(name, values), run.expressions(f"{name} faults", faults)
        self._operands = run.expressions(f"{name} operands", [arg for draw in self._draws for arg in draw.args])
        sites = [self._randomness.sites[draw.value] for draw in self._draws]
        self._kinds = list(dict.fromkeys(site.distribution for site in sites))
        kinds = [self._kinds.index(site.distribution) for site in sites]
        columns = [[draw.value for draw in self._draws], kinds, [site.is_kept for site in sites]]
        self._site, self._kind, self._is_kept = self.k.columns(f"{name} draws", columns)
        self._first = self.k.table(f"{name} first draws", firsts)

    def value(self, index: Value) -> Value:
        """Emit code that evaluates an expression with new draws. At a fault it leaves, as `Run.fail_if` does."""
        if self._has_draws:
            self._draw_all(index)
            self.run.leave_if_failed()
        return self._values.value(index)

    def _lift(self, node: Expr, parts: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr]:
        """Return a part with its draws read from the values, and the first faulty draw that it needs, or infinity."""
        args, faults = [arg for arg, _ in parts], [fault for _, fault in parts]
        value = rebuild(node, args)
        if node.op == "draw":
            self._draws.append(value)
            value = constant(self._randomness.first_draw + node.value)
            faults.append(apply("if", apply("==", value, value), INFINITY, len(self._draws) - 1))
        elif node.op == "if":
            faults[1:] = [apply("if", args[0], *faults[1:])]
        elif node.op in ("and", "or"):
            faults[1] = apply("if", args[0], *[faults[1], INFINITY][:: 1 if node.op == "and" else -1])
        possible = [fault for fault in faults if fault is not INFINITY]
        return value, reduce(lambda a, b: apply("min", a, b), possible) if possible else INFINITY

    @subroutine()
    def _draw_all(self, index: Value) -> None:
        k, run, are_sound = self.k, self.run, self.k.variable(True)
        with k.range(self._first[index], self._first[index + 1]) as draw:
            result = run.values.at(self._randomness.first_draw + self._site[draw])
            with k.when((self._is_kept[draw] == 0) | (result != result)):
                self._draw(draw, result)
            are_sound.set(are_sound & (result == result))
            run.spend(30)
        with k.when(~are_sound, rarely=True):
            fault = self._faults.value(index)
            with k.when(fault < math.inf):
                with k.range(0, 2) as n:
                    run.values[self._randomness.witness + n] = self._operands.value(3 * fault.to(INT) + 1 + n)
                run.fail_if(True, Status.BAD_DRAW, self._site[fault.to(INT)])

    def _draw(self, draw: Value, result: Variable) -> None:
        is_valid, first, second = (self._operands.value(3 * draw + n) for n in range(3))
        result.set(math.nan)
        with self.k.when(is_valid != 0):
            for kind in self.k.cases(self._kind[draw], len(self._kinds)):
                result.set(SAMPLERS[self._kinds[kind]](self.run.distributions, first, second))


class Bursts:
    """Emits code that finds the sizes of the bursts of a deferred firing."""

    def __init__(self, run: Run) -> None:
        self.k, self.run = run.k, run
        plan, counts = run.plan, [len(deferred.bursts) for deferred in run.plan.deferred_firings]
        self.sizes = self.k.array("burst sizes", max(counts))
        """The sizes of the bursts of the firing at hand."""
        self._table = RandomTable(run, "bursts", [size for _, size in plan.bursts])
        self._first = self.k.table("first bursts", [0, *accumulate(counts)])
        species = [index for index, _ in plan.bursts]
        rounded = [plan.model.species[index].rounded for index in species]
        self._species, self._is_rounded = self.k.columns("burst species", [species, rounded])

    def draw(self, which: Value) -> None:
        """Emit code that fills `sizes`. At a fault it leaves, as `Run.fail_if` does."""
        run = self.run
        with self.k.range(self._first[which], self._first[which + 1]) as burst:
            size = run.values[run.plan.randomness.witness] = self._table.value(burst)
            whole, is_count = as_count(run.plan, size, self._is_rounded[burst] != 0)
            run.fail_if(~is_count, Status.BAD_BURST, burst)
            self.sizes[burst - self._first[which]] = whole

    @contextmanager
    def each(self, which: Value) -> Iterator[tuple[Value, Value]]:
        """Emit a loop over the bursts, and give its body the species and the size of each."""
        with self.k.range(self._first[which], self._first[which + 1]) as burst:
            yield self._species[burst], self.sizes[burst - self._first[which]]


class RandomStart:
    """Emits code that draws the parameters and initial counts of a run, and computes all that follows from them."""

    def __init__(self, run: Run) -> None:
        self.k, self.run, self._randomness = run.k, run, run.plan.randomness
        steps = self._randomness.steps
        self._values = RandomTable(run, "start steps", [step.value for step in steps])
        self._holds = run.expressions("start conditions", [step.holds for step in steps])
        self._index = self.k.table("start indices", [step.target for step in steps])
        self._kept = self.k.table("kept values", self._randomness.kept)

    def reset(self) -> None:
        """Emit code that forgets the draws, so that they are made anew unless a saved state has them."""
        with self.k.range(0, len(self._randomness.kept)) as n:
            self.run.values[self._kept[n]] = math.nan

    @subroutine()
    def compute(self) -> None:
        run = self.run
        with self.k.range(0, len(self._randomness.steps)) as step:
            run.values[self._randomness.witness] = run.values[self._index[step]] = self._values.value(step) + 0.0
            run.fail_if(self._holds.value(step) == 0, Status.BAD_START, step)
