"""Cuts a `.rxn` file into statements and parses each, so that one bad line hides no other."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from lark import Token, Tree, UnexpectedCharacters, UnexpectedToken

from rxn.dsl.errors import ModelError, Position, Report, decimal_comma_hint, error_at, nearest
from rxn.dsl.source import Source
from rxn.grammar import statement_parser

MAX_NESTING = 200

Node: TypeAlias = Any
"""A lark `Tree`. What its children are depends on its rule, which types cannot say."""

_COMMENT = re.compile(r'(`[^`\n]*`|"[^"\n]*")|#[^\n]*')
_DELIMITER = re.compile(r'`[^`\n]*`|"[^"\n]*"|[][(){};\n]|\Z')
_CONTINUES = re.compile(r"(?:[-−–+*×·/^,=<>≤≥≠∧∨@:→⇌]|\.\.|\b(?:and|or|not|if|then|else|in|where))\Z")
_WORD = re.compile(r"`([^`\n]+)`|([^\W\d]\w*)")
_KEYWORDS = "model const param species variable fixed function let observe volume simulate for at every when stop warn"
_KEYWORDS += " input compartment space region wall membrane diffuse refine body place"
_EXPECTED = {  # in the order in which they are worth suggesting
    "NUMBER": "a number, a name or '('",
    "ARROW": "an arrow (->, =>, <-> or <=>)",
    "AT": "'@' and a rate",
    "SETTING": "until, points, runs or method",
    "_LATTICE": "'lattice' or 'mesh'",
    "_SPACING": "spacing or boundary",
    "TRAIT": "radius or diffusion",
    "_AROUND": "'around REGION' or 'between REGION and REGION'",
    "_BY_FACTOR": "'by'",
    "_PROBABILITY": "'probability'",
    "PATH": "the name of a file or a message, in double quotes",
    "NAME": "a name",
    "TITLE": "a name",
    "_THEN": "'then'",
    "_ELSE": "'else'",
    "_IN": "'in'",
    "EQUAL": "'='",
    "COLON": "':'",
    "RPAR": "')'",
    "RSQB": "']'",
    "COMMA": "an operator, a comma or the end of the line",
    "$END": "the end of the line",
}


@dataclass
class Statements:
    """The top-level statements. A `for`, in either form, is a `block` whose first child is its loops.

    The statements of a block or a body follow its own children.
    """

    source: Source
    nodes: list[Node] = field(default_factory=list)
    unread_names: set[str] = field(default_factory=set)
    """Words in statements that did not parse, any of which may have been declared there."""


def unquote(name: str) -> str:
    return name[1:-1] if name.startswith("`") else str(name)


def locate(source: Source, node: Node | Token) -> Position:
    """Return the span from the first token of `node` to its last."""
    tokens, stack = [], [node]
    while stack:
        part = stack.pop()
        if isinstance(part, Tree):
            stack += part.children
        elif part is not None:
            tokens.append((part.start_pos or 0, len(part)))
    start = min(tokens)[0]
    return Position(source, start, sum(max(tokens)) - start)


def parse_statements(source: Source, report: Report) -> Statements:
    """Parse every statement of a file, and add the syntax errors to `report`."""
    found = Statements(source)
    text = _COMMENT.sub(lambda match: match[1] or " " * len(match[0]), source.text)
    open_blocks: list[tuple[list[Node], int]] = [(found.nodes, 0)]
    for start, end, fault in _cut(source, text):
        piece, body = text[start:end], list[Node]()
        with report:
            if piece == "}":
                if len(open_blocks) == 1:
                    raise error_at(Position(source, start), "this '}' closes nothing")
                open_blocks.pop()
                continue
            if len(open_blocks) > MAX_NESTING:
                raise error_at(Position(source, end - 1), f"brackets are nested more than {MAX_NESTING} deep")
            if fault:
                raise fault
            node = _parse(source, piece, start)
            open_blocks[-1][0].append(node)
            body, piece = node.children, ""
        found.unread_names.update(quoted or plain for quoted, plain in _WORD.findall(piece))
        if text[end - 1] == "{":
            open_blocks.append((body, end - 1))
    for _, offset in open_blocks[1:]:
        with report:
            raise error_at(Position(source, offset), "this '{' is never closed", "end the block with '}'")
    return found


def parse_expression(source: Source, text: str, offset: int) -> Node:
    """Parse an expression that stands alone at `offset` in the source."""
    # Parsing it as a statement spares every start-up a second set of LALR tables.
    prefix = "volume ("
    try:
        node: Node = _parse(source, f"{prefix}{text})", offset - len(prefix)).children[0]
    except ModelError as error:
        position = Position(source, offset, len(text))
        raise error_at(position, "cannot read this expression", error.diagnostics[0].hint) from None
    return node


def _cut(source: Source, text: str) -> Iterator[tuple[int, int, ModelError | None]]:
    """Yield where each statement starts and ends, and any fault in its brackets."""
    start, offset = 0, 0
    brackets: list[int] = []
    unclosed: set[int] = set()
    fault = None
    while offset <= len(text) and (delimiter := _DELIMITER.search(text, offset)):
        mark, here, offset = delimiter[0], delimiter.start(), max(delimiter.end(), delimiter.start() + 1)
        if mark in ("(", "["):
            if here in unclosed:
                fault = fault or error_at(Position(source, here), f"this '{mark}' is never closed", "close the bracket")
                continue
            brackets.append(here)
            if len(brackets) > MAX_NESTING:
                fault = fault or error_at(Position(source, here), f"brackets are nested more than {MAX_NESTING} deep")
        elif mark in (")", "]"):
            del brackets[-1:]
        elif brackets and not mark:
            # Read on from the first unclosed bracket as if it were not there.
            unclosed, offset, brackets = set(brackets), brackets[0], []
        elif not brackets and not mark.startswith(("`", '"')):
            end = here + (mark == "{")
            while end > start and (text[end - 1].isspace() or text[end - 1] in "\u200b\ufeff"):
                end -= 1
            if mark == "\n" and end > start and _CONTINUES.search(text, max(start, end - 5), end):
                continue
            if end > start:
                yield start, end, fault
            if mark == "}":
                yield here, offset, None
            start, fault = offset, None


def _parse(source: Source, piece: str, offset: int) -> Node:
    parser = statement_parser().parse_interactive(piece)
    try:
        tokens = parser.exhaust_lexer()
        node: Node = parser.feed_eof()  # type: ignore[no-untyped-call]
    except UnexpectedCharacters as error:
        position = Position(source, offset + (error.pos_in_stream or 0))
        hint = "a name in backticks may hold any character but a backtick"
        raise error_at(position, f"unexpected character {position.text!r}", hint) from None
    except UnexpectedToken as error:
        raise _syntax_error(source, piece, offset, error.token, parser.accepts()) from None  # type: ignore[no-untyped-call]
    for token in tokens:
        token.start_pos = (token.start_pos or 0) + offset
    return node


def misspelt_keyword(word: str) -> str:
    """Return a hint if the word is close to one that starts a statement, or else an empty string."""
    return nearest(word, _KEYWORDS.split()) if len(word) > 3 and word not in _KEYWORDS.split() else ""


def _syntax_error(source: Source, piece: str, offset: int, token: Token, accepted: set[str]) -> ModelError:
    if token.type == "$END":
        position, message = Position(source, offset + len(piece)), "the statement ends too soon"
    else:
        position, message = Position(source, offset + (token.start_pos or 0), len(token)), f"unexpected '{token[:40]}'"
    expected = next((f"expected {text}" for kind, text in _EXPECTED.items() if kind in accepted), "")
    first, *_ = piece.split()
    misspelt = misspelt_keyword(first)
    if "ARROW" in accepted and "@" not in piece and (misspelt or "=" in piece.replace("=>", "")):
        expected = misspelt or "a declaration starts with const, param, species, variable, let or observe"
    if "EQUAL" in accepted and re.search(r"\bdivide\b.*\bkeeping\b", piece):
        expected = "join the species with 'and', as in: divide keeping G and H, V = V / 2"
    if token == "(" and "AT" in accepted:
        expected = "a coefficient that is an expression goes in brackets, as in (geometric(5)) P"
    return error_at(position, message, decimal_comma_hint(position) or expected)
