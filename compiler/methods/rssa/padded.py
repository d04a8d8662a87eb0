"""The state changes of the channels, padded to one length so that a firing needs no loop."""

from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from rxn.compiler.driver.run import Run

_MAX_CHANGES = 6
_MAX_AMOUNT = 2**24
"""Amounts are stored as 32-bit reals, which hold whole numbers up to this exactly."""


class PaddedChanges:
    """For each channel a row of variables and a row of amounts, with the gains first."""

    def __init__(self, run: Run) -> None:
        changes = [channel.change for channel in run.plan.channels]
        lengths = np.fromiter(map(len, changes), np.int64, len(changes))
        variables, amounts = np.fromiter(chain.from_iterable(chain.from_iterable(changes)), np.int64).reshape(-1, 2).T
        channels = np.repeat(np.arange(len(changes)), lengths)
        self.is_left_out = lengths > _MAX_CHANGES
        """Whether each channel's changes do not fit a row, which then has only padding."""
        self.is_left_out[channels[abs(amounts) > _MAX_AMOUNT]] = True
        self.width = int(lengths[~self.is_left_out].max(initial=0))
        kept, columns = ~self.is_left_out[channels], np.arange(len(channels)) - (np.cumsum(lengths) - lengths)[channels]
        order, places = np.lexsort((amounts < 0, channels))[kept], (channels[kept], columns[kept])
        # Padding goes to different sinks, or each firing would wait for the store of the one before.
        self._variables = np.resize(run.sinks, (len(changes), self.width))
        self._amounts = np.zeros((len(changes), self.width), np.float32)
        self._variables[places], self._amounts[places] = variables[order], amounts[order]
        self.gains = int((self._amounts > 0).sum(axis=1).max(initial=0))
        """How many of the columns hold any gain."""

    def columns(self, channels: list[int] | slice) -> list[ArrayLike]:
        """Return the columns of variables and then those of amounts, for the rows of these channels."""
        return [*self._variables[channels].T, *self._amounts[channels].T]
