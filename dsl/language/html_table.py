"""A model as HTML: the table of reactions that a notebook and a report show."""

from html import escape

from rxn.dsl.language.printer import derivative_text, event_text, expression_text
from rxn.dsl.model.model import Model, Reaction, Side

MAX_ROWS = 100
_MAX_LENGTH = 200
_LEFT, _RIGHT = ' style="text-align: left"', ' style="text-align: right"'
_HEADINGS = ("label", "reactants", "", "products", "rate constant", "propensity", "delay", "in")


def model_html(model: Model) -> str:
    """Return a table of the first reactions, derivatives and events, without the columns that no reaction needs."""
    reactions = [(reaction, reaction.region or reaction.compartment) for reaction in model.reactions]
    reactions += [(reaction, body.name) for body in model.bodies for reaction in body.reactions]
    rows = [_cells(*located) for located in reactions[:MAX_ROWS]]
    used = [column for column in range(len(_HEADINGS)) if any(row[column] for row in rows)]

    def line(tag: str, cells: tuple[str, ...]) -> str:
        return "".join(f"<{tag}{_RIGHT if n == 1 else _LEFT}>{escape(cells[n])}</{tag}>" for n in used)

    def across(text: str) -> str:
        return f'<td colspan="{max(len(used), 1)}"{_LEFT}>{escape(text)}</td>'

    body = [line("td", row) for row in rows]
    body += [across(derivative_text(variable, _MAX_LENGTH)) for variable in model.variables[:MAX_ROWS]]
    body += [across(event_text(event, _MAX_LENGTH)) for event in model.events[:MAX_ROWS]]
    for kind, items in (("reactions", reactions), ("variables", model.variables), ("events", model.events)):
        body += [across(f"… and {len(items) - MAX_ROWS:,} more {kind}")] * (len(items) > MAX_ROWS)
    caption = f"{model.name}: {len(model.species):,} species, {len(reactions):,} reactions".removeprefix(": ")
    # A notebook would otherwise typeset whatever stands between two dollar signs.
    return (
        f'<table class="rxn tex2jax_ignore mathjax_ignore"><caption{_LEFT}>{escape(caption)}</caption>\n'
        f"<thead><tr>{line('th', _HEADINGS)}</tr></thead>\n"
        f"<tbody>{''.join(f'<tr>{row}</tr>' for row in body)}</tbody></table>"
    )


def _cells(reaction: Reaction, location: str) -> tuple[str, ...]:
    rate = expression_text(reaction.rate, _MAX_LENGTH)
    rates = (rate, "") if reaction.mass_action else ("", rate)
    delay = expression_text(reaction.delay, _MAX_LENGTH) if reaction.delay else ""
    bursts = [f"({expression_text(size, _MAX_LENGTH)}) {name}" for name, size in reaction.bursts]
    return reaction.label, _side(reaction.reactants), "→", _side(reaction.products, *bursts), *rates, delay, location


def _side(side: Side, *bursts: str) -> str:
    return " + ".join([*(f"{count} " * (count != 1) + name for name, count in side), *bursts]) or "∅"
