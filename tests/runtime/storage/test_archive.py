import json
import zipfile

import pytest

import rxn
from rxn.compiler import machine
from rxn.runtime import cache

TEXT = "const N = 2; species X = N; 0 -> X @ 3"


@pytest.fixture
def saved(folder):
    (folder / "m.rxn").write_text(TEXT)
    simulator = rxn.compile(rxn.load("m.rxn", define={"N": 7}), "rssa", search="alias")
    simulator.save("m.rxnc")
    return simulator.run(until=5, seed=1)


def test_it_runs_with_no_source_cache_or_compiling(saved, folder, monkeypatch):
    (folder / "m.rxn").unlink()
    monkeypatch.setenv("RXN_CACHE_DIR", str(folder / "empty"))
    monkeypatch.setattr(machine, "translate", None)
    assert rxn.Simulator.load("m.rxnc").run(until=5, seed=1).identical(saved)


def test_on_another_cpu_it_recompiles(saved, monkeypatch):
    plain = machine.Target(machine.host().triple, "generic", "")
    monkeypatch.setattr(machine, "host", lambda: plain)
    assert rxn.Simulator.load("m.rxnc").run(until=5, seed=1).identical(saved)


def test_a_changed_source_is_not_passed_over_in_silence(saved, folder):
    (folder / "m.rxn").write_text(TEXT + "0")
    with pytest.warns(rxn.ModelWarning, match="has changed since"):
        rxn.Simulator.load("m.rxnc")


def test_damage_is_an_error_or_harmless(saved, folder):
    whole = (folder / "m.rxnc").read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :] for at in range(0, len(whole), 211)]
    refused = 0
    for content in (b"", TEXT.encode(), whole[:-30], *flipped):
        (folder / "m.rxnc").write_bytes(content)
        try:
            assert rxn.Simulator.load("m.rxnc").run(until=5, seed=1).identical(saved)
        except rxn.ModelError:
            refused += 1
    assert refused > 0.8 * len(flipped)


def test_a_later_format_is_refused_by_its_version(folder):
    with zipfile.ZipFile("m.rxnc", "w") as zipped:
        zipped.writestr("manifest.json", json.dumps({"format_version": 99}))
    with pytest.raises(rxn.ModelError, match="format version 99"):
        rxn.Simulator.load("m.rxnc")


def test_saving_never_overwrites_the_model(saved, folder):
    with pytest.raises(rxn.Error, match="the model itself"):
        rxn.compile("m.rxn").save("m.rxn")
    assert (folder / "m.rxn").read_text() == TEXT


def test_the_cache_spares_compiling_and_survives_damage(folder, monkeypatch):
    monkeypatch.setenv("RXN_CACHE_DIR", str(folder))
    expected = rxn.compile(rxn.parse(TEXT)).run(until=5, seed=1)
    with monkeypatch.context() as patch:
        patch.setattr(machine, "translate", None)
        rxn.compile(rxn.parse(TEXT.replace("3", "4")))
    for entry in cache.folder().iterdir():
        entry.write_bytes(entry.read_bytes()[:-9])
    assert rxn.compile(rxn.parse(TEXT)).run(until=5, seed=1).identical(expected)
