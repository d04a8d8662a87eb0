import rxn
from rxn.compiler import pipeline
from rxn.dsl.model.maths.expressions import walk


def is_guarded(rate):
    model = rxn.parse(f"param top = 0.3, leak = 0.1; species X; 0 => X @ {rate}")
    return any(part.op == "if" for part in walk(*pipeline.plan(model, "direct", {}).plan.laws))


def test_only_a_difference_that_changes_is_guarded():
    assert is_guarded("top - leak * X")
    assert is_guarded("(top - leak) - leak * X")
    assert not is_guarded("leak + (top - leak) * repress(X, 2, 2.5)")
