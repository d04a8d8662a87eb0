"""Plans random draws: gives each its own site, and finds what a run must compute once its parameters are drawn.

In a plan a draw's `value` is the number of its `DrawSite`. Its operands are whether its arguments are in range, and
then two numbers for the sampler, so that all which is constant among them is computed ahead.
"""

from dataclasses import replace

from rxn.compiler.plan.initial_rules import AMOUNT, IS_ROUNDED, count_rules, start_conditions
from rxn.compiler.plan.plan import DrawSite, Plan, Randomness, StartStep, constant, count
from rxn.dsl.errors import Position
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, draws_in
from rxn.dsl.model.maths.expressions import ONE, Expr, apply, fold, names_in, number, rebuild, substitute, symbol
from rxn.dsl.model.model import COUNT_HINT, WHOLE_TOLERANCE, Formula, Model, Species


class DrawSites:
    """Numbers the draws of a model."""

    def __init__(self, model: Model, is_discrete: bool) -> None:
        self._is_discrete = is_discrete
        self.sites: list[DrawSite] = []
        self.declared: dict[str, Expr] = {}
        """The declarations that depend on draws, with a leaf for each draw."""
        self._drawn: dict[Expr, Expr] = {}
        self._amounts = {
            symbol(s.name): Expr("amount", value=s.name) for s in model.species if s.rounded and is_discrete
        }
        declarations = model.declarations.values()
        drawn = drawn_names(model) if draws_in(*{each.value for each in declarations}) else frozenset()
        for each in (each for each in declarations if each.name in drawn):
            self.declared[each.name] = self._as_leaves(self.numbered(each.value, each.position, is_kept=True))

    def unrounded(self, value: Expr) -> Expr:
        """Return part of a declaration with a leaf for the amount of each species before it is rounded to a count."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            return node if node.op == "draw" else self._amounts.get(node) or rebuild(node, args)

        return fold(value, visit)

    def numbered(self, expr: Expr, position: Position | None, is_kept: bool = False) -> Expr:
        """Return `expr` with a new site for each of its draws."""

        def planned(name: str, *args: Expr) -> Expr:
            self.sites.append(DrawSite(name, position, is_kept))
            if is_kept:  # binomial trials are whole molecules
                args = tuple(arg if (name, n) == ("binomial", 0) else self.unrounded(arg) for n, arg in enumerate(args))
            second = _geometric_scale(args[0]) if name == "geometric" else args[-1]
            return Expr("draw", (DISTRIBUTIONS[name].is_valid(*args), args[0], second), len(self.sites) - 1)

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op != "draw":
                return rebuild(node, args)
            if node.value[0] != "binomial" or self._is_discrete:
                return planned(node.value[0], *args)
            # The fraction of a real amount is one more trial, which keeps the mean. Rounding may leave it just below 0.
            amount = apply("if", apply(">", args[0], -WHOLE_TOLERANCE), apply("max", args[0], 0), args[0])
            whole = apply("floor", amount)
            return planned("binomial", whole, args[1]) + (amount - whole) * planned("binomial", ONE, args[1])

        return fold(expr, visit) if draws_in(expr) else expr

    def draw_of(self, leaf: Expr) -> Expr:
        """Return the draw for which a leaf in `declared` stands."""
        return self._drawn[leaf]

    def _as_leaves(self, expr: Expr) -> Expr:
        leaves = {draw: Expr("drawn", value=draw.value) for draw in draws_in(expr)}
        self._drawn |= {leaf: draw for draw, leaf in leaves.items()}
        return substitute(expr, leaves)


def _geometric_scale(mean: Expr) -> Expr:
    """Return 1 / log(1 + 1 / mean). An exponential draw of this mean, rounded down, is geometric."""
    inverse = 1 / apply("max", mean, 1e-300)
    near = 1 + inverse  # dividing by near - 1 undoes its rounding
    return apply("if", apply("==", near, 1), mean, (near - 1) / (inverse * apply("log", near)))


def drawn_names(model: Model) -> frozenset[str]:
    """Return the declarations whose initial values depend on a draw."""
    drawn: set[str] = set()
    for name in in_order(model):
        value = model.declarations[name].value
        if draws_in(value) or drawn.intersection(names_in(value)):
            drawn.add(name)
    return frozenset(drawn)


def with_randomness(plan: Plan, sites: DrawSites) -> Plan:
    """Return `plan` with room for its draws, and with the steps that start a run if its declarations have any."""
    if not sites.sites and not plan.bursts:
        return plan
    return _StartPlanner(plan, sites).plan()


class _StartPlanner:
    """Turns each initial value that depends on a draw into a step. The runtime still computes all other parts."""

    def __init__(self, plan: Plan, sites: DrawSites) -> None:
        self._plan, self._sites, self._model = plan, sites, plan.model
        self._witness, self._first_draw = plan.size, plan.size + 2
        self._size = self._first_draw + len(sites.sites)
        self._inputs = dict(plan.inputs)
        self._steps: list[StartStep] = []
        self._kept = [self._first_draw + n for n, site in enumerate(sites.sites) if site.is_kept]
        self._species = {species.name: index for index, species in enumerate(self._model.species)}
        self._given: dict[Expr, Expr] = {}
        self._computed: dict[Expr, Expr | None] = {}

    def plan(self) -> Plan:
        plan, names = self._plan, self._model.declarations if self._sites.declared else ()
        drawn = frozenset(name for name in names if self._compute(symbol(name)))
        # The draws are made by now. One in a branch that was not taken may be NaN, which is no fault.
        self._computed = {node: value for node, value in self._computed.items() if node.op in ("symbol", "initial")}
        self._computed |= {
            Expr("drawn", value=n): constant(self._first_draw + n) for n in range(len(self._sites.sites))
        }
        for index, expr in plan.inputs.items() if drawn else ():
            if value := self._compute(expr):
                self._steps.append(StartStep(index, value))
        for holds, value, message, position in start_conditions(self._model) if drawn else ():
            if computed := self._compute(value):
                self._steps.append(StartStep(self._witness, computed, self._compute(holds) or ONE, message, position))
        steps, kept = tuple(self._steps), tuple(self._kept)
        randomness = Randomness(tuple(self._sites.sites), self._first_draw, self._witness, steps, kept, drawn)
        return replace(plan, size=self._size, inputs=self._inputs, randomness=randomness)

    def _compute(self, expr: Expr) -> Expr | None:
        """Return `expr` in the run's values, after adding the steps that it needs, or None if it needs no draw."""
        return fold(expr, self._visit, self._computed, self._operands)

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        if node.op == "symbol":
            drawn = self._sites.declared.get(node.value)
            return (self._sites.unrounded(drawn) if drawn else self._model.declarations[node.value].value,)
        if node.op == "amount":
            value = self._sites.declared.get(node.value) or self._model.declarations[node.value].value
            return symbol(node.value), self._sites.unrounded(value)
        return (self._sites.draw_of(node),) if node.op == "drawn" else node.args

    def _visit(self, node: Expr, found: list[Expr | None]) -> Expr | None:
        if node.op not in ("draw", "amount") and not any(found):
            return None
        args = [value or self._input(operand) for value, operand in zip(found, self._operands(node), strict=True)]
        if node.op == "symbol":
            return self._declare(node.value, args[0])
        if node.op == "amount":
            is_set = self._input(Expr("pinned", value=node.value))
            self._steps.append(StartStep(index := self._new_value(), apply("if", is_set, *args)))
            return constant(index)
        if node.op == "initial":  # it is kept, since a later stage may set what it is computed from
            self._kept.append(index := self._new_value())
            is_restored = apply("==", constant(index), constant(index))
            self._steps.append(StartStep(index, apply("if", is_restored, constant(index), args[0])))
            return constant(index)
        return args[0] if node.op == "drawn" else rebuild(node, args)

    def _declare(self, name: str, value: Expr) -> Expr:
        declared = self._model.declarations[name]
        if isinstance(declared, Formula):
            return value
        is_set = self._input(Expr("pinned", value=name))
        if not isinstance(declared, Species):
            slot = self._input(symbol(name))
            self._steps.append(StartStep(slot.value, apply("if", is_set, slot, value)))
            return slot
        slot = count(self._species[name])
        leaves = {AMOUNT: slot, IS_ROUNDED: number(declared.rounded)}
        whole, holds = (substitute(rule, leaves) for rule in count_rules(self._plan, AMOUNT, IS_ROUNDED))
        message = f"the initial amount of '{name}' must be {'a count' if self._plan.is_discrete else '0 or more'}"
        hint = f"{COUNT_HINT}, and a 'rounded species' is rounded" * self._plan.is_discrete
        amount = apply("if", is_set, slot, value)
        self._steps += [StartStep(slot.value, amount, holds, message, declared.position, hint)]
        self._steps += [StartStep(slot.value, whole)]
        return slot

    def _input(self, expr: Expr) -> Expr:
        """Return the leaf of a new value that starts as `expr`."""
        if expr.op != "number" and expr not in self._given:
            self._given[expr] = constant(self._new_value())
            self._inputs[self._size - 1] = expr
        return self._given.get(expr, expr)

    def _new_value(self) -> int:
        self._size += 1
        return self._size - 1
