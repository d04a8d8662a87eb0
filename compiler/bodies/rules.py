"""What bodies do on contact and when a condition turns true."""

import numpy as np

from rxn.compiler.bodies.motion import Motion
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.plan.spatial.body_plan import CENTRE, EXISTS, KIND, MAX_RULE_CHAIN, NONE

_LARGE_RELEASE = 2.0**20
"""A larger release could take a count past its limit before the driver's next check."""


class Rules:
    """Emits the code that tests and carries out the rules of bodies."""

    def __init__(self, motion: Motion) -> None:
        self.k, self.run, self.bodies, self.motion = motion.k, motion.run, motion.bodies, motion
        k, plan, species = self.k, self.bodies.plan, self.run.plan.counts
        rules, self._nothing = plan.rules, len(plan.kinds)
        columns = k.columns("rules", [[rule[field] for rule in rules] for field in range(6)])
        self._condition, self._probability, self._molecule, self._product, self._successor, self._no_room = columns
        self._assignments = k.lists("assignments of rules", [rule.assignments for rule in rules], fields=3)
        self._releases = k.lists("releases of rules", [rule.releases for rule in rules], fields=3)
        self._staged = k.array("staged by rules", len(plan.expressions))
        contacts: list[list[int]] = [[] for _ in range(len(plan.kinds) * species)]
        triggers: list[list[tuple[int, int]]] = [[] for _ in plan.kinds]
        contents = np.full((len(plan.kinds) + 1, len(plan.features), 2), NONE)
        for index, kind in enumerate(plan.kinds):
            for number in kind.rules:
                if rules[number].molecule == NONE:
                    triggers[index].append((number, len(triggers[index])))
                else:
                    contacts[index * species + rules[number].molecule].append(number)
            for feature, amount, is_rounded in kind.contents:
                contents[index, feature] = amount, is_rounded
        self._contacts, self._triggers = (
            k.lists("contacts", contacts),
            k.lists("triggers of bodies", triggers, fields=2),
        )
        self._initial, self._is_rounded = k.columns("initial contents", contents.reshape(-1, 2).T)
        self._max_triggers = max(map(len, triggers))
        self._held = k.array("conditions held", plan.count * self._max_triggers, np.uint8)
        self.touched = k.scalar("touched", np.int64)
        """1 + the body whose contact rule is due, or 0."""
        self._due_rule, self._due_site = k.scalar("due rule", np.int64), k.scalar("due site", np.int64)

    @subroutine()
    def touch(self, body: Value, species: Value, site: Value) -> None:
        """Emit code that tries a molecule's contact rules in order. The first to succeed is left pending."""
        k, bodies = self.k, self.bodies
        with self._contacts.each(bodies.kind(body) * self.run.plan.counts + species) as (rule,):
            with k.when(bodies.value(body, self._condition[rule]) != 0):
                chance = bodies.value(body, self._probability[rule])
                with k.when(~(self.run.random.uniform() >= chance) | ~(chance >= 0)):
                    self.touched.set(body + 1)
                    self._due_rule.set(rule)
                    self._due_site.set(site)
                    k.leave()

    @subroutine()
    def carry_out_contact(self, body: Value) -> None:
        """Emit code that carries out the pending contact rule, once the method has returned."""
        rule = self._due_rule.get()
        chance = self.bodies.value(body, self._probability[rule])
        self.bodies.fail_if(~((chance >= 0) & (chance <= 1)), self._probability[rule], chance)
        self._carry_out(body, rule, self._due_site)

    @subroutine()
    def settle(self, body: Value) -> None:
        """Emit code that carries out the rules whose conditions have become true, in the order of the model."""
        k, bodies, chain = self.k, self.bodies, self.k.variable(0)
        with k.loop() as loop:
            loop.exit_if(~bodies.exists(body))
            due = k.variable(NONE)
            with self._triggers.each(bodies.kind(body)) as (rule, number):
                holds, held = (
                    bodies.value(body, self._condition[rule]) != 0,
                    self._held.at(body * self._max_triggers + number),
                )
                is_first = holds & (held == 0) & (due == NONE)
                held.set(holds & ((held != 0) | is_first))
                due.set(is_first.select(rule, due))
            loop.exit_if(due == NONE)
            chain += 1
            bodies.fail_if(chain > MAX_RULE_CHAIN, self._condition[due])
            self._carry_out(body, due, 0)
            self.run.leave_if_failed()

    def create(self, body: Value, kind: Value) -> None:
        self._become(body, self._nothing, kind)

    @subroutine()
    def _carry_out(self, body: Value, rule: Value, site: Value) -> None:
        k, bodies, footprints = self.k, self.bodies, self.motion.footprints
        for effects in (self._assignments, self._releases):
            with effects.each(rule) as (_, amount, is_rounded):
                self._staged[amount] = bodies.count(body, amount, is_rounded)
        with self._assignments.each(rule) as (feature, amount, _):
            bodies.feature(body, feature).set(self._staged[amount])
        molecule, product, successor = self._molecule[rule], self._product[rule], self._successor[rule]
        with k.when(product != molecule):
            footprints.give(site, molecule, -1.0)
            with k.when(product != NONE):
                footprints.give(site, product, 1.0)
        with self._releases.each(rule) as (species, amount, _):
            with k.either(molecule != NONE) as (if_touched, otherwise):
                with if_touched:
                    footprints.give(site, species, self._staged[amount])
                with otherwise:
                    bodies.fail_if(~footprints.release(body, species, self._staged[amount]), self._no_room[rule])
            with k.when(self._staged[amount] > _LARGE_RELEASE, rarely=True):
                self.run.check_limits_soon()
        with k.when(successor != NONE):
            bodies.fail_if(~self.motion.resize(body, bodies.radii[successor]), self._no_room[rule])
            self._become(body, bodies.kind(body), successor)

    @subroutine()
    def _become(self, body: Value, old: Value, new: Value) -> None:
        """Emit code that changes a body's kind. Species that both kinds have keep their counts.

        A body that vanishes keeps its last kind and position.
        """
        k, bodies, features = self.k, self.bodies, len(self.bodies.plan.features)
        bodies.feature(body, KIND).set((new == self._nothing).select(old, new))
        bodies.feature(body, EXISTS).set(new != self._nothing)
        with k.range(CENTRE + bodies.plan.axes, features) as feature:
            entry = new * features + feature
            with k.when(self._initial[entry] == NONE):
                bodies.feature(body, feature).set(0.0)
            with k.when((self._initial[entry] != NONE) & (self._initial[old * features + feature] == NONE)):
                bodies.feature(body, feature).set(bodies.count(body, self._initial[entry], self._is_rounded[entry]))
        with k.range(0, self._max_triggers) as number:
            self._held[body * self._max_triggers + number] = 0
