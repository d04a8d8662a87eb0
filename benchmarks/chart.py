"""Draws the times of `well_mixed.py`."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

STYLES = {
    "rxn": ("o", "#c0392b"),
    "rxn, one run": ("|", "#c0392b"),
    "rebop": ("s", "#1f77b4"),
    "gillespy2": ("^", "#2ca02c"),
    "bngsim": ("D", "#9467bd"),
}


def draw(times: dict[str, dict[str, float]], path: Path) -> None:
    """`times` is by network, and then by simulator."""
    figure = Figure((8, 1.4 + 0.3 * len(times)), layout="constrained")
    axes = figure.subplots()
    for name, (marker, colour) in STYLES.items():
        rows = [(found[name], row) for row, found in enumerate(times.values()) if name in found]
        if rows:
            axes.plot(*zip(*rows, strict=True), marker, color=colour, label=name, markersize=12 if marker == "|" else 7)
    axes.set(
        xscale="log", xlabel="nanoseconds a firing, on one thread", yticks=range(len(times)), yticklabels=list(times)
    )
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(STYLES), frameon=False)
    figure.savefig(path, dpi=110)
