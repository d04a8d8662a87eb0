import pytest
from support import ROOT, is_within, simulator


@pytest.fixture
def example():
    return lambda name, method="auto": simulator((ROOT / f"models/{name}.rxn").read_text(), method)


@pytest.fixture
def agrees():
    """Within the estimate's own error, and the `slack` of the expected figure."""
    return lambda found, expected, slack=0.0: is_within(found.value, expected, found.stderr, slack)
