import pytest
from pygments.token import Comment, Keyword, Name, Number, Operator, Text
from support import ROOT

from rxn.dsl.language.lexer import RxnLexer, keywords


def test_every_character_of_the_examples_is_known():
    for path in (ROOT / "models").glob("*.rxn"):
        tokens = list(RxnLexer().get_tokens(path.read_text()))
        assert "".join(text for _, text in tokens) == path.read_text()
        assert Text not in {kind for kind, _ in tokens}, path


def test_the_keywords_are_those_of_the_grammar():
    assert {"species", "fixed", "when", "until", "per", "voxel", "contact", "become"} <= set(keywords())
    assert not {"x", "time", "hill"} & set(keywords())


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("stop when `if` # so", [Keyword, Keyword, Name, Comment.Single]),
        ("stop -> 2 stopper", [Name, Operator.Word, Number, Name]),
        ("1e-3 [1/(M*s)] * time", [Number, Keyword.Type, Operator, Name.Builtin]),
        ("1..N", [Number, Operator, Name]),
    ],
)
def test_kinds(text, kinds):
    assert [kind for kind, word in RxnLexer().get_tokens(text) if word.strip()] == kinds
