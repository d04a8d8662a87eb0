"""One HTML page that needs no other file: the reactions, the plots, and how to repeat the run."""

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import TextLexer

from rxn.dsl.language.html_table import MAX_ROWS, model_html
from rxn.dsl.language.lexer import RxnLexer
from rxn.dsl.model.maths.expressions import symbol
from rxn.dsl.source import ORIGINAL, printable
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.files import replacing
from rxn.runtime.plots import MAX_PANELS, charts, figures
from rxn.runtime.results.datasets import totals_of
from rxn.runtime.results.stopping import percent
from rxn.runtime.results.summaries import STATS, Summariser
from rxn.runtime.storage.provenance import provenance
from rxn.runtime.streaming.picture import Picture
from rxn.runtime.templates import render

_HISTOGRAM_RUNS = range(20, 100_001)
"""The runs that a histogram uses. Fewer make no histogram, and more would not change it."""
_LONGEST_SHOWN = 20_000
"""The longest model text that is shown. A longer one can only be saved from the page."""


class _Table(NamedTuple):
    caption: str
    headings: tuple[str, ...]
    rows: list[tuple[str, ...]]


def write_report(ensemble: Ensemble, output: Path) -> None:
    """Simulate the ensemble and write its report."""
    request, model = ensemble.request, ensemble.program.plan.model
    summariser, totaller, picture = Summariser(request), Summariser(request, of_totals=True), Picture(ensemble)
    names = [name for name, column in request.columns.items() if column.feature < 0]
    observed = [name for name in names if name in ensemble.program.plan.outputs]
    names = observed if observed and len(names) > MAX_PANELS else names
    finals: dict[str, list[NDArray[Any]]] = {name: [] for name in names[:MAX_PANELS]}
    with ensemble.running() as batches:
        for batch in picture.watching(totaller.watching(summariser.watching(batches))):
            if (room := _HISTOGRAM_RUNS[-1] - batch.first) > 0:
                totals = totals_of(batch, request)
                for name, kept in finals.items():
                    kept.append(totals[name][:room, -1].copy())
    summary, until = summariser.finish(), f"{request.times[-1]:.10g}"
    summary.warn_of_unstopped(ensemble)
    pictures = {"The runs over time": _png(lambda file: picture.save(file, ".png", summary))}
    if finals and request.runs >= _HISTOGRAM_RUNS[0]:
        title = (
            f"{min(request.runs, _HISTOGRAM_RUNS[-1]):,} runs at time {until} {model.time_unit}".rstrip()
            + ", in all" * bool(model.space)
        )
        figure = charts.draw_histograms(title, {name: {"": np.concatenate(kept)} for name, kept in finals.items()})
        pictures[f"Histograms of {title}"] = _png(lambda file: figures.save(figure, file, ".png"))
    stats = STATS if request.runs > 1 else ("value",)
    totals = totaller.finish().columns
    ends = [(n, *map(_figure, v[: len(stats), -1])) for n, v in totals.items() if request.columns[n].feature < 0]
    repeat, formatter = provenance(ensemble), HtmlFormatter(nowrap=True)
    text = repeat["model_text"]
    files = {repeat["model_file"]: text.encode(), **dict(model.source.attachments)}
    files[repeat["model_file"]] = files.pop(ORIGINAL, text.encode())  # the command names the file as the user wrote it
    lexer = RxnLexer() if repeat["model_format"] == "rxn" else TextLexer()
    page = render(
        "report.html.jinja",
        title=model.name or repeat["model_file"],
        facts=summary.dataset(ensemble).attrs,
        until=until,
        stopped=percent(summary.stopped[0]) if ensemble.program.plan.has_stop else "",
        unstopped=percent(1 - summary.stopped[0]) if summary.share_stopped(ensemble) < 1 else "",
        is_exact=ensemble.program.choice.method.exact,
        reactions=model_html(model),
        most=MAX_ROWS,
        starting=_starting(ensemble),
        pictures=pictures,
        final=_Table(f"At time {until}" + ", over the whole space" * bool(model.space), ("name", *stats), ends),
        downloads={name: base64.b64encode(content).decode() for name, content in files.items()},
        command=repeat["command"],
        source=highlight(text, lexer, formatter) if len(text) <= _LONGEST_SHOWN else "",
        style="\n".join(formatter.get_token_style_defs("#model")),  # type: ignore[no-untyped-call]
    )
    with replacing(output) as file:
        file.write(printable(page).encode())


def _starting(ensemble: Ensemble) -> list[_Table]:
    """Return the tables of parameters and initial amounts.

    In space no one number is an initial amount, so it has none.
    """
    plan, start = ensemble.program.plan, ensemble.start(range(1))

    def shown(name: str, value: float) -> str:
        is_drawn = name in plan.randomness.names and name not in ensemble.request.settings
        return "drawn for each run" if is_drawn else _figure(value, 10)

    parameters = [(p.name, shown(p.name, start.known[symbol(p.name)]), p.unit) for p in plan.model.parameters]
    headings = ("name", "value", "unit")[: 2 + any(unit for *_, unit in parameters)]
    species = zip(plan.model.species, start.values[0], strict=False)
    amounts: list[tuple[str, ...]] = [(s.name, shown(s.name, value)) for s, value in species if not s.is_counter]
    amounts += [(each.name, shown(each.name, start.known[symbol(each.name)])) for each in plan.model.variables]
    return [
        _Table("Parameters", headings, [row[: len(headings)] for row in parameters]),
        _Table("Initial amounts", ("name", "value"), [] if plan.space else amounts),
    ]


def _figure(value: float, digits: int = 6) -> str:
    return f"{value:.0f}" if float(value).is_integer() and abs(value) < 2**53 else f"{value:.{digits}g}"


def _png(draw: Callable[[IO[bytes]], None]) -> str:
    draw(file := io.BytesIO())
    return base64.b64encode(file.getvalue()).decode()
