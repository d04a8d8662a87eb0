"""Tests whether a group of pairs is so much faster than all around it that it may be averaged over."""

from rxn.compiler.ir import FLAG, Value, subroutine
from rxn.compiler.methods.slow_scale.pairs import Ties
from rxn.compiler.methods.slow_scale.survey import Survey
from rxn.compiler.structures.sum_tree import SumTree


class Separation:
    """Judges the surveyed group against the `slow` propensities, in which its own are 0 and its readers' averaged."""

    def __init__(self, survey: Survey, slow: SumTree, ties: Ties, tolerance: float) -> None:
        self.k, self._survey, self._slow, self._tolerance = survey.k, survey, slow, tolerance
        k, pairs = self.k, len(ties.pairs)
        self._changers = k.lists("changers", ties.changers(), fields=2)
        self._modifiers = k.lists("modifiers", ties.modifiers())
        self._mean = k.array("mean counts", ties.plan.counts)
        self._variance, self._time = k.array("extent variance", pairs), k.array("pair relaxation", pairs)
        self.relaxation = k.scalar("relaxation time")
        """A bound on the time of the slowest mode: the sum over pairs of the extent's variance over the flux."""
        self.firing_rate = k.scalar("fast firing rate")

    @subroutine(FLAG)
    def holds(self) -> Value:
        """Measure the group, and return whether each error of averaging is within the tolerance."""
        k, survey = self.k, self._survey
        self._measure()
        worst = k.variable(0.0)
        for species, _ in survey.species():
            # Slow reactions hold a count off its equilibrium by what they change while it relaxes. A scarce count
            # passes that on to the larger pools that it exchanges with.
            lag = k.variable(0.0)
            for pair in survey.members:
                pool = self._mean[species].max(self._variance[pair])
                lag += (pool > 0).select(self._time[pair] / pool, 0.0)
            worst.set(worst.max(lag * self._turnover(species)))
        for pair in survey.members:
            for (species,) in self._modifiers.over(pair):  # these move the equilibrium itself
                worst.set(worst.max(self.relaxation * self._turnover(species) / survey.run.values[species].max(1.0)))
        for channel in survey.readers:
            # A propensity that flickers fires in bunches, which adds twice this to the Fano factor of its firings.
            mean = survey.propensity[channel]
            flicker = survey.propensity_square[channel] / mean - mean / survey.total
            worst.set(worst.max((mean > 0).select(self.relaxation * flicker, 0.0)))
        return worst <= self._tolerance

    def _measure(self) -> None:
        survey, share = self._survey, 1 / self._survey.total
        self.relaxation.set(0.0)
        self.firing_rate.set(0.0)
        for species, _ in survey.species():
            self._mean[species] = survey.origin[species]
        for pair in survey.members:
            extent, flux = survey.extent[pair] * share, survey.flux[pair] * share
            self._variance[pair] = (survey.extent_square[pair] * share - extent * extent).max(0.0)
            self._time[pair] = (flux > 0).select(self._variance[pair] / flux, 0.0)
            self.relaxation += self._time[pair]
            self.firing_rate += 2 * flux
            for species, by in survey.changes.over(pair):
                self._mean[species] += extent * by

    def _turnover(self, species: Value | int) -> Value:
        """Return the rate at which slow reactions make a species, or use it up if that is more."""
        k = self.k
        gain, loss = k.variable(0.0), k.variable(0.0)
        for channel, by in self._changers.over(species):
            propensity = self._slow[k.value(channel)]
            gain += (propensity * by).max(0.0)
            loss += (propensity * -by).max(0.0)
        return gain.max(loss)
