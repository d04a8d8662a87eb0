"""A kernel's rate equations as functions of NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rxn.compiler.methods.jacobian import slopes_of
from rxn.compiler.methods.ode.pieces import law_pieces, trigger_pieces
from rxn.compiler.methods.ode.rate_equations import FLUXES, LAW_PIECES, RATES, SLOPES, TRIGGER_PIECES
from rxn.compiler.plan.plan import ANYWHERE, Plan

Reals = NDArray[np.float64]

_LOOKS = 4
"""At the pieces, within each step."""


class Equations:
    """A state is flat, as [voxel][species]. Each call leaves its time and state in the run."""

    def __init__(
        self, plan: Plan, array: Callable[[str, int], Reals], entry: Callable[[str], Callable[[], int]]
    ) -> None:
        self.plan, voxels, species = plan, plan.voxels, plan.counts
        self.values, self._time = array("values", plan.size), array("time", 1)
        self._state = self.values[None, :species]
        if plan.space:
            self._state = array("field", voxels * (species + 1)).reshape(voxels, -1)[:, :species]
        slopes = slopes_of(plan)
        sizes = {RATES: voxels * species, SLOPES: voxels * len(slopes)}
        sizes |= {TRIGGER_PIECES: len(trigger_pieces(plan)), LAW_PIECES: voxels * len(law_pieces(plan))}
        self._outputs = {name: (entry(name), array(name, size)) for name, size in sizes.items()}
        self.fluxes = array(FLUXES, voxels * len(plan.channels)).reshape(voxels, len(plan.channels))
        terms = [(row, s.species, n, by) for n, s in enumerate(slopes) for row, by in plan.channels[s.channel].change]
        rows, columns, self._slope_of, self._amounts = np.array(terms, np.int64).reshape(-1, 4).T
        firsts = np.arange(voxels)[:, None] * species
        self._places = (firsts + rows).ravel(), (firsts + columns).ravel()
        self.size = voxels * species
        self._diffusion: Any = None

    @property
    def time(self) -> float:
        return float(self._time[0])

    @property
    def state(self) -> Reals:
        return self._state.flatten()

    def take_in_constants(self) -> None:
        if not (space := self.plan.space):
            return
        voxels, species = space.geometry.voxels, self.plan.counts
        self._diffusion = sparse.csr_array((self.size, self.size))
        for jump in space.jumps:
            is_inside = np.append(np.ones(len(voxels)) if jump.region == ANYWHERE else space.properties[jump.region], 1)
            rates = self.values[jump.diffusivity] * voxels.rates * is_inside[voxels.sources] * is_inside[voxels.targets]
            sources, targets = (ends * species + jump.species for ends in (voxels.sources, voxels.targets))
            kept = targets < self.size
            places = np.append(sources, targets[kept]), np.append(sources, sources[kept])
            self._diffusion += sparse.coo_array((np.append(-rates, rates[kept]), places), self._diffusion.shape)

    def rates(self, time: float, state: Reals) -> Reals:
        reacting = self._call(RATES, time, state)
        return reacting.copy() if self._diffusion is None else reacting + self._diffusion @ state

    def jacobian(self, time: float, state: Reals) -> Any:
        slopes = self._call(SLOPES, time, state).reshape(self.plan.voxels, -1)
        terms = (slopes[:, self._slope_of] * self._amounts).ravel()
        reacting = sparse.csc_array((terms, self._places), (self.size, self.size))
        return reacting if self._diffusion is None else reacting + self._diffusion

    def fluxes_at(self, time: float, state: Reals) -> Reals:
        self._call(RATES, time, state)
        return self.fluxes.copy()

    def pieces(self, which: str, time: float, state: Reals) -> bytes:
        """Of `TRIGGER_PIECES` or `LAW_PIECES`."""
        return (self._call(which, time, state) + 0.0).tobytes()

    def first_crossing(
        self, which: str, at: Callable[[float], Reals], start: float, end: float, before: bytes | None = None
    ) -> float | None:
        """The first float at which the pieces are not those from `before`, or else those at the start."""
        if not len(self._outputs[which][1]):
            return None
        low, before = start, before or self.pieces(which, start, at(start))

        def differs(time: float) -> bool:
            return self.pieces(which, time, at(time)) != before

        for high in np.linspace(start, end, _LOOKS + 1)[1:].tolist():
            if differs(high):
                while low < (middle := (low + high) / 2) < high:
                    low, high = (low, middle) if differs(middle) else (middle, high)
                return float(high)
            low = high
        return None

    def _call(self, name: str, time: float, state: Reals) -> Reals:
        self._time[0], self._state[:] = time, state.reshape(self._state.shape)
        function, output = self._outputs[name]
        function()
        return output
