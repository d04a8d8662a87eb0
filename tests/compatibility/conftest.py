import gzip
import shutil

import pytest
from compatibility.recording import RELEASE


@pytest.fixture(autouse=True)
def among_the_models(tmp_path, monkeypatch):
    """Each test works in `models/` of its own copy of the stored files."""
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    for packed in tmp_path.glob("results/*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    monkeypatch.chdir(tmp_path / "models")
