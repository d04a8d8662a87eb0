"""Reads the expressions that are given to estimators, in the names of a model of any format."""

from collections.abc import Sequence
from dataclasses import replace

from rxn.dsl.errors import Diagnostic, ModelError, Position, Report, error_at
from rxn.dsl.language.names import Resolver
from rxn.dsl.language.printer import name_text
from rxn.dsl.language.reader import read_names, read_rxn
from rxn.dsl.language.statements import Node, Statements, parse_expression
from rxn.dsl.model.checks.validation import validate
from rxn.dsl.model.maths.expressions import ONE, Expr, names_in, symbol
from rxn.dsl.model.model import Declaration, Formula, Model, Species
from rxn.dsl.model.space import inside
from rxn.dsl.source import Source, clean


def read_queries(model: Model, texts: Sequence[str]) -> tuple[list[Expr], list[Diagnostic]]:
    """Return the expressions, and any warnings. A declared name alone needs no backticks."""
    found = {text: symbol(text) for text in texts if text in model.declarations}
    sources = {text: Source("<expression>", clean(text).replace("\n", " ")) for text in texts if text not in found}
    nodes = {text: parse_expression(source, source.text, 0) for text, source in sources.items()}
    warnings: list[Diagnostic] = []
    if sources and model.source.format == "rxn" and not model.is_edited:
        values, warnings = _as_statements(model, list(sources.values()))
        found |= dict(zip(sources, values, strict=True))
    elif sources:
        names = (
            read_names(model.source) if model.source.format == "rxn" else Resolver(Statements(model.source), Report())
        )
        for text, node in nodes.items():
            found[text], more = _resolved(model, names, sources[text], node)
            warnings += more
    return [found[text] for text in texts], warnings


def _resolved(model: Model, of_text: Resolver, query: Source, node: Node) -> tuple[Expr, list[Diagnostic]]:
    """Read a query in the model's own names, with the constants and functions of the text that it came from."""
    report, whole = Report(), Position(query, 0, len(query.text))
    regions = [region.name for region in model.space.regions] if model.space else []
    names = replace(
        of_text,
        statements=Statements(query),
        report=report,
        well_mixed_only=None,
        declared=dict.fromkeys(model.declarations, whole),
        regions=[*of_text.regions, *regions],
        built_in=of_text.built_in | {name: inside(name) for name in regions},
    )
    value = names.expression(node, {})
    report.finish()
    if names.has_units and model.source.format != "rxn":
        raise error_at(whole, "only an expression of a .rxn model may have units", "give counts of molecules")
    value, warnings = _converted(model, query, value) if names.has_units else (value, [])
    if model.is_edited or names.well_mixed_only:
        validate(replace(model, formulas=(*model.formulas, Formula(f"`{query.text}`", value, True, whole))))
    return value, warnings


def _converted(model: Model, query: Source, value: Expr) -> tuple[Expr, list[Diagnostic]]:
    """Convert the units of a query as the text of an edited model would, unless the edits bear on that."""
    original, used = read_rxn(model.source), names_in(value)
    added = "".join(f"\nspecies {name_text(name)}" for name in used if name not in original.declarations)
    (converted,), warnings = _as_statements(original, [query], added)

    def unit_of(declared: Declaration | None) -> object:
        """Return what settles the unit of a name. A species, new or old, is a count in its compartment."""
        if isinstance(declared, Species):
            return declared.compartment or None
        return declared if isinstance(declared, Formula) else getattr(declared, "unit", None)

    edited = [f"'{n}'" for n in used if unit_of(model.declarations[n]) != unit_of(original.declarations.get(n))]
    is_converted = converted is not value
    if model.volume is not original.volume:
        edited.append("the volume")
        # A product with a volume of 1 leaves no trace.
        is_converted |= original.volume is ONE and any(unit_of(model.declarations[name]) for name in used)
    if edited and is_converted:
        message = f"cannot convert the units of this expression, since {edited[0]} is edited"
        raise error_at(Position(query, 0, len(query.text)), message, "give counts of molecules")
    return converted, warnings


def _as_statements(model: Model, queries: list[Source], added: str = "") -> tuple[list[Expr], list[Diagnostic]]:
    """Read the model's text again with a line for each query, since a `Model` has no constants, functions or units."""
    text, stem, starts = model.source.text + added, "query", {}
    while stem in text or any(stem in query.text for query in queries):
        stem += "_"
    for number, query in enumerate(queries):
        text += f"\nobserve {stem}{number} = "
        starts[len(text)] = query
        text += query.text

    def moved(found: Diagnostic) -> Diagnostic:
        if not found.position or found.position.offset < len(model.source.text + added):
            return found
        start = next(start for start, query in starts.items() if found.position.offset <= start + len(query.text))
        query, offset = starts[start], found.position.offset - start
        position = (
            Position(query, offset, found.position.length) if offset >= 0 else Position(query, 0, len(query.text))
        )
        return replace(found, position=position)

    try:
        extended = read_rxn(replace(model.source, text=text))
    except ModelError as error:
        raise ModelError(*(moved(found) for found in error.diagnostics if found.severity == "error")) from None
    known = {warning.message for warning in model.warnings}
    values = [extended.declarations[f"{stem}{number}"].value for number in range(len(queries))]
    return values, [moved(warning) for warning in extended.warnings if warning.message not in known]
