"""The Pygments lexer for `.rxn`. It takes its keywords from the grammar, and so cannot fall behind it."""

import re
from importlib.resources import files
from typing import Any, ClassVar

from pygments.lexer import RegexLexer, default, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text, Whitespace

from rxn.dsl.model.maths.operations import FUNCTIONS


def keywords() -> list[str]:
    """Return the words in those terminals of the grammar that have priority over a name."""
    grammar = files("rxn.grammar").joinpath("rxn.lark").read_text(encoding="utf-8")
    patterns = " ".join(re.findall(r"^\w+\.2:(.*)$", grammar, re.MULTILINE))
    return sorted(set(re.findall(r"[a-z]{2,}", re.sub(r"\\\w|//.*", " ", patterns))))


class RxnLexer(RegexLexer):
    name = "rxn"
    aliases = ("rxn",)
    filenames = ("*.rxn",)
    mimetypes = ("text/x-rxn",)

    tokens: ClassVar[dict[str, Any]] = {
        "root": [
            (r"[\s\u200b\ufeff]+", Whitespace),
            (r"#.*", Comment.Single),
            (r"`[^`\n]+`", Name),
            (r'["“][^"”\n]*["”]', String),
            (r"([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][-−–+]?[0-9]+)?", Number, "unit"),
            (r"<[-−–=]>|[-−–=]>|[→⇌@]", Operator.Word),
            # A keyword that is followed by the rest of a reaction is a species.
            (words(keywords(), suffix=r"\b(?!\s*([+:\[→⇌@]|<?[-−–=]>))"), Keyword),
            (words(["sum", "area", *FUNCTIONS], suffix=r"(?=\s*\()"), Name.Builtin),
            (words(["time", "pi", "voxel_volume", "patch_area"], suffix=r"\b"), Name.Builtin),
            (r"[^\W\d]\w*", Name),
            (r"\.\.|[-−–+*×·/^=<>!≤≥≠∧∨'′’]", Operator),
            (r"\)", Punctuation, "unit"),
            (r"[(\[\]{},:;∅]", Punctuation),
            (r".", Text),
        ],
        "unit": [(r"[ \t]*\[[^\[\]\n]*\]", Keyword.Type, "#pop"), default("#pop")],
    }
