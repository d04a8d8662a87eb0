import gc
import os

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and pytest's workers fill the cores

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Mark as thorough each case of a parametrised test that its `quick_cases` marker leaves out."""
    cases = yield
    if isinstance(cases, list) and cases and (marker := cases[0].get_closest_marker("quick_cases")):
        ids = [case.callspec.id for case in cases]
        quick = ids[: marker.args[0]] if isinstance(marker.args[0], int) else marker.args
        assert set(quick) <= set(ids), f"{cases[0].originalname} has the cases {ids}, and not all of {quick}"
        for case in cases:
            if case.callspec.id not in quick:
                case.add_marker(pytest.mark.thorough)
    return cases


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every module and test again


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """All of pytest's workers share one cache of machine code. RXN_TEST_CACHE_DIR keeps it from run to run."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["RXN_CACHE_DIR"] = os.environ.get("RXN_TEST_CACHE_DIR") or str(shared / "cache")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def client():
    """A Dask cluster of two processes on this machine."""
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster:
        with distributed.Client(cluster, set_as_default=False) as connection:
            yield connection
