"""The share of the runs that a `stop when` ended, and what to tell the user about the others."""

import math

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, warn

STOPPED = "stopped"
"""The variable of a summary whose mean is the share of the runs that stopped."""


def stopped_stats(stopped: int, runs: int) -> NDArray[np.float64]:
    """Return the mean, sd, min and max of a quantity that is 1 in the runs that stopped, and 0 in the others."""
    deviation = math.sqrt(stopped * (runs - stopped) / runs / (runs - 1)) if runs > 1 else math.nan
    return np.array([stopped / runs, deviation, stopped == runs, stopped > 0])


def percent(share: float) -> str:
    """Format a share with enough digits that neither a few runs nor nearly all look like none or all."""
    return f"{100 * share:.{3 if share < 0.99 else 9}g}%"


def titled(name: str, stopped: float) -> str:
    """Return the name of a result for the title of a picture, with the share of its runs that did not stop."""
    return f"{name} ({percent(1 - stopped)} did not stop)" if stopped < 1 else name


def warn_of_unstopped(stopped: float, until: float, consequence: str = "", where: str = "") -> None:
    """Warn unless the share `stopped` is 1. If it is 0, the condition may be a mere guard, so this is a notice."""
    if stopped < 1:
        message = f"{percent(stopped)} of the runs stopped by time {until:.10g}{where}"
        message += f", and {percent(1 - stopped)} did not stop: " + (consequence or "the stop time leaves those out")
        hint = "give a later end time, if they are meant to stop"
        warn([Diagnostic(message, hint=hint, severity="warning" if stopped else "notice")])
