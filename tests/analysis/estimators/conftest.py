import numpy as np
import pytest
from support import ROOT, SIGMAS, simulator


@pytest.fixture
def example():
    return lambda name, method="auto": simulator((ROOT / f"models/{name}.rxn").read_text(), method)


@pytest.fixture
def agrees():
    """Within the estimate's own error, and the `slack` of the expected figure."""
    return lambda found, expected, slack=1e-9: np.all(abs(found.value - expected) <= SIGMAS * found.stderr + slack)
