import pytest
from support import ROOT, simulator

CHAIN = "species S[0..{n}] = {count}; for i in 1..{n}: S[i - 1] -> S[i] @ 1"
REPRESSILATOR = (ROOT / "models/repressilator.rxn").read_text()


@pytest.mark.parametrize(
    ("text", "method"),
    [
        (CHAIN.format(n=10, count=1000), "direct"),
        (CHAIN.format(n=50, count=1000), "rssa"),
        (CHAIN.format(n=50, count=2), "direct"),
        (CHAIN.format(n=100, count=2), "rssa"),
        (REPRESSILATOR, "direct"),
        (REPRESSILATOR.replace("species P[1..GENES]", "species P[1..GENES] = 100000"), "rssa"),
        ((ROOT / "models/autorepressor.rxn").read_text(), "direct"),
    ],
    ids=["small", "larger", "scarce", "too large to unroll", "laws in tables", "costly laws", "one gene"],
)
def test_auto_weighs_size_laws_and_scarcity(text, method):
    assert simulator(text).method == method
