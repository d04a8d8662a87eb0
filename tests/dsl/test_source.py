"""Files as people save them read like clean ones."""

import pytest

import rxn

RXN = "model m\n# 5 µM, café\nparam k = 2e-1\nspecies Aé = 3\nAé -> 0 @ k - 0.1\n"
NET = "# café\nbegin parameters\n 1 k 2e-1\nend parameters\nbegin species\n 1 A() 3\nend species\n"
NET += "begin reactions\n 1 1 0 k\nend reactions\n"
FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Latin-1": lambda text: text.encode("latin-1"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0").encode(),
    "minus signs": lambda text: text.replace("-", "−").encode(),
    "loose accents": lambda text: text.replace("é =", "e\u0301 =").encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "text"), [("m.rxn", RXN), ("m.net", NET)], ids=["rxn", "net"])
def test_saved_forms(tmp_path, name, text, form):
    (tmp_path / name).write_bytes(FORMS[form](text))
    assert rxn.load(tmp_path / name) == rxn.parse(text)


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    (tmp_path / "gene.rxn").touch()
    with pytest.raises(rxn.ModelError, match=r"did you mean 'gene\.rxn'"):
        rxn.load(tmp_path / "gnee.rxn")
