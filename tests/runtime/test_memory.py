import pytest

import rxn
from rxn.runtime import memory


def test_a_limit_on_the_process_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**8, resource.RLIM_INFINITY))
    assert memory.usable_memory.__wrapped__() == 8 * 10**7


def test_a_lattice_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda: 10**7)
    with pytest.raises(rxn.SimulationError, match="a lattice of 1,000,000 voxels would take"):
        rxn.compile(rxn.parse("species X; space lattice 1000 x 1000"))
