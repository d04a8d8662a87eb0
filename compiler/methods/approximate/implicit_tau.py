"""Adaptive implicit tau-leaping (Rathinam and others, 2003; Jeschke, 2010, section 3.2.3).

Channels in partial equilibrium do not limit the implicit step, which is taken when it is much the longer one.
It is backward Euler for those that relax within it, and trapezoidal for the rest. Backward Euler damps the noise
of the fast counts, so the last few relaxation times before a sample or an event are taken explicitly.
"""

import math

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import FLAG, REAL, Value, subroutine
from rxn.compiler.methods.approximate.equilibria import Equilibria
from rxn.compiler.methods.approximate.tau import Tau
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.structures.linear import LinearSystem

MAX_SPECIES = 1000
"""The limit on species, because Newton's matrix is dense."""
_STIFF = 4
"""A pair is stiff if a step spans more than this many of its relaxation times."""
_MAX_ITERATIONS = 10
_GOLDEN = (5**0.5 - 1) / 2


class ImplicitTau(Tau):
    """Tau-leaping that takes an implicit step where that is much longer than the explicit one."""

    def __init__(self, run: Run, epsilon: float) -> None:
        super().__init__(run, epsilon)
        k, species = self.k, self.plan.counts
        self._slopes = Jacobian(run)
        self._equilibria = Equilibria(self.leaper, self._slopes)
        self._system = LinearSystem(k, "newton", species)
        self._guess, self._extents = k.array("newton guess", species), k.array("extents", self.network.size)
        self._iteration_cost = 3 * self.network.cost + 2 * species**2 + species**3 // 20
        self._recovery = math.log(4 / epsilon) / 2
        """The relaxation times after which a damped variance is back to within a quarter of the tolerance."""
        self._explicit_until = k.scalar("explicit until")
        """The horizon that is too near for any more implicit steps, if there is one."""

    def start(self) -> None:
        super().start()
        self._explicit_until.set(-math.inf)

    def take_step(self, total: Value, critical_total: Value) -> None:
        k, leaper, relaxation = self.k, self.leaper, self._equilibria.relaxation
        explicit = leaper.longest_step()
        self._equilibria.find()
        left = self.run.horizon - self.run.time
        longest = leaper.longest_step(lambda c: (leaper.critical[c] < 0) & (relaxation[c] == 0)).min(left)
        recovery = k.variable(0.0)
        for channel in self.network.channels():
            is_stiff = relaxation[channel] * longest > _STIFF
            recovery.set(recovery.max(is_stiff.select(self._recovery / relaxation[channel], 0.0)))
        # A step costs as much as this many leaps, or their worth of exact firings where those are faster.
        shortest = (2 + self._iteration_cost / self.network.cost) * explicit.max(self.break_even / total)
        limit = k.variable(longest.min(left - recovery))
        if self._equilibria.are_coupled:
            with k.when((limit.min(1 / critical_total) > shortest) & (recovery > 0)):
                limit.set(limit.min(self._time_to_recovery(longest)))
        is_done = k.variable(False)
        with k.loop() as loop:
            loop.exit_if(is_done | ~(limit.min(1 / critical_total) > shortest))
            is_done.set(self._leap_implicitly(limit, critical_total))
            limit *= 0.5
        with k.when(~is_done):
            self.leap_if_it_pays(explicit, total, critical_total)

    @subroutine(REAL)
    def _time_to_recovery(self, span: Value) -> Value:
        """Return how long steps may stay implicit, if the slowest mode of the stiff pairs is to regain its noise.

        The mode's rate comes from two rounds of inverse iteration, which start from an uneven push to every pair.
        """
        k, run, network, system, mode = self.k, self.run, self.network, self._system, self._guess
        with k.when(self._explicit_until == run.horizon):
            k.leave(0.0)
        for species in network.species():
            mode[species] = 0.0

        def is_stiff(channel: Value) -> Value:
            return self._equilibria.relaxation[channel] * span > _STIFF

        with k.range(0, network.size) as channel, k.when(is_stiff(channel)):
            push = k.intrinsic("sqrt", self.leaper.propensities[channel]) * ((channel * channel * _GOLDEN) % 1.0 + 0.1)
            for species, by in network.changes.over(channel):
                mode[species] += push * by
        overlap, norm = k.variable(0.0), k.variable(0.0)
        with k.range(0, 2):
            system.make_identity()
            with k.range(0, network.size) as channel, k.when(is_stiff(channel)):
                for read, slope in self._slopes.of(channel):
                    for changed, by in network.changes.over(channel):
                        system.add(changed, read, -span * slope * by)
            for species in network.species():
                system.side(species).set(mode[species])
            system.solve()
            overlap.set(0.0)
            norm.set(0.0)
            for species in network.species():
                weighted = system.side(species) / (self.leaper.counts[species] + 1)
                overlap += weighted * mode[species]
                norm += weighted * system.side(species)
                mode[species] = system.side(species)
        run.spend(2 * self._iteration_cost)
        rate = (overlap / norm - 1) / span
        left = (rate > 0).select(run.horizon - run.time - self._recovery / rate, 0.0)
        self._explicit_until.set((left < span).select(run.horizon, -math.inf))
        return left

    @subroutine(FLAG)
    def _leap_implicitly(self, limit: Value, critical_total: Value) -> Value:
        """Emit an implicit leap no longer than `limit`, and return whether it succeeded."""
        k, leaper = self.k, self.leaper
        wait = leaper.wait(critical_total)
        span = wait.min(limit)
        leaper.draw_all(lambda channel: leaper.propensities[channel] * span)
        with k.when(~self._solve(span)):
            k.leave(False)
        leaper.begin()
        for channel in self.network.channels():
            # Rounded at random, or the small corrections to slow channels would all be lost.
            leaper.try_firing(channel, k.intrinsic("floor", self._extents[channel] + leaper.random.uniform()).max(0.0))
        with k.when(wait == span):
            leaper.fire_critical(critical_total)
        with k.when(leaper.is_negative()):
            k.leave(False)
        self.finish(leaper.commit(span))
        return k.value(True)

    def _solve(self, span: Value) -> Value:
        """Solve for the final state by Newton's method, and return whether it converged.

        The firings that lead to that state are left in `_extents`.
        """
        k, leaper, network, system, guess = self.k, self.leaper, self.network, self._system, self._guess
        for species in network.species():
            guess[species] = leaper.counts[species]
        iterations = k.variable(0)
        with k.loop() as loop:
            self.run.spend(self._iteration_cost)
            is_valid, scale = leaper.evaluate(guess, leaper.later) < math.inf, k.variable(0.0)
            system.make_identity()
            for species in network.species():
                system.side(species).set(leaper.counts[species] - guess[species])
            for channel in network.channels():
                weight = (self._equilibria.relaxation[channel] * span > _STIFF).select(span, span / 2)
                weight = (leaper.critical[channel] < 0).select(weight, 0.0)
                rise = leaper.later[channel] - leaper.propensities[channel]
                extent = self._extents[channel] = leaper.poissons.values[channel] + weight * rise
                scale += abs(extent)
                for changed, by in network.changes.over(channel):
                    system.add(changed, system.size, extent * by)
                for read, slope in self._slopes.of(channel, leaper.loader(guess)):
                    for changed, by in network.changes.over(channel):
                        system.add(changed, read, -weight * slope * by)
            residual = k.variable(0.0)
            for species in network.species():
                residual += abs(system.side(species))
            is_solved = is_valid & (residual < 0.01 + 1e-14 * scale)
            iterations += 1
            loop.exit_if(is_solved | ~is_valid | (iterations > _MAX_ITERATIONS))
            system.solve()
            for species in network.species():
                guess[species] += system.side(species)
        return is_solved
