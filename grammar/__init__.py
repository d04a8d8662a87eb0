"""The grammar of one `.rxn` statement."""

from functools import cache
from importlib.resources import files

from lark import Lark


@cache
def statement_parser() -> Lark:
    """Return the LALR parser, which is built once."""
    grammar = files(__name__).joinpath("rxn.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr")
