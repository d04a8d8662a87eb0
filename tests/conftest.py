import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """RXN_TEST_CACHE_DIR keeps machine code from one run of the tests to the next."""
    os.environ["RXN_CACHE_DIR"] = os.environ.get("RXN_TEST_CACHE_DIR") or str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
