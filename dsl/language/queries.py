"""Reads the expressions that a user asks about, in the names of a model of any format."""

from collections.abc import Sequence
from dataclasses import replace

from rxn.dsl.errors import Diagnostic, ModelError, Position, Report, error_at
from rxn.dsl.language.names import Resolver
from rxn.dsl.language.reader import read_rxn
from rxn.dsl.language.statements import Node, Statements, parse_expression
from rxn.dsl.model.expressions import Expr, symbol
from rxn.dsl.model.model import Model
from rxn.dsl.source import Source, clean


def read_queries(model: Model, texts: Sequence[str]) -> tuple[list[Expr], list[Diagnostic]]:
    """The expressions, and any warnings. A declared name alone needs no backticks."""
    found = {text: symbol(text) for text in texts if text in model.declarations}
    sources = {text: Source("<expression>", clean(text).replace("\n", " ")) for text in texts if text not in found}
    nodes = {text: parse_expression(source, source.text, 0) for text, source in sources.items()}
    warnings: list[Diagnostic] = []
    if model.source.format != "rxn":
        found |= {text: _resolved(model, sources[text], node) for text, node in nodes.items()}
    elif sources:
        values, warnings = _as_statements(model, list(sources.values()))
        found |= dict(zip(sources, values, strict=True))
    return [found[text] for text in texts], warnings


def _resolved(model: Model, source: Source, node: Node) -> Expr:
    report, whole = Report(), Position(source, 0, len(source.text))
    names = Resolver(Statements(source), report, declared=dict.fromkeys(model.declarations, whole))
    value = names.expression(node, {})
    report.finish()
    if names.has_units:
        raise error_at(whole, "only an expression of a .rxn model may have units", "give counts of molecules")
    return value


def _as_statements(model: Model, queries: list[Source]) -> tuple[list[Expr], list[Diagnostic]]:
    """Constants, functions and units are gone from a `Model`, so its text is read again with these lines added."""
    text, stem, starts = model.source.text, "query", {}
    while stem in text or any(stem in query.text for query in queries):
        stem += "_"
    for number, query in enumerate(queries):
        text += f"\nobserve {stem}{number} = "
        starts[len(text)] = query
        text += query.text

    def moved(found: Diagnostic) -> Diagnostic:
        if not found.position or found.position.offset < len(model.source.text):
            return found
        start = next(start for start, query in starts.items() if found.position.offset <= start + len(query.text))
        query, offset = starts[start], found.position.offset - start
        place = Position(query, offset, found.position.length) if offset >= 0 else Position(query, 0, len(query.text))
        return replace(found, position=place)

    try:
        extended = read_rxn(replace(model.source, text=text))
    except ModelError as error:
        raise ModelError(*(moved(found) for found in error.diagnostics if found.severity == "error")) from None
    known = {warning.message for warning in model.warnings}
    values = [extended.declarations[f"{stem}{number}"].value for number in range(len(queries))]
    return values, [moved(warning) for warning in extended.warnings if warning.message not in known]
