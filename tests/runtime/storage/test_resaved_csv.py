"""A CSV result still opens once a spreadsheet or an editor has saved it again."""

import numpy as np
import pytest

import rxn
from rxn.runtime.storage import csv_reader

WRITTEN = "run,time,X,y\n0,0.0,3,1.125\n0,0.5,2,0.25\n1,0.0,3,1.125\n1,0.5,1,nan\n"


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "result.csv").write_bytes(text.encode(encoding))
    return csv_reader.read(path, None)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (WRITTEN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"), "utf-8-sig"),
        (WRITTEN.replace(",", ";"), "utf-8"),
        (WRITTEN.replace(",", "\t"), "utf-16"),
    ],
    ids=["decimal commas", "semicolons", "tabs"],
)
def test_every_dialect_gives_the_same_result(tmp_path, text, encoding):
    result = read(tmp_path, text, encoding)
    assert result.identical(read(tmp_path, WRITTEN))
    np.testing.assert_array_equal(result["y"], [[1.125, 0.25], [1.125, np.nan]])


def test_a_missing_line_end_warns_and_a_missing_cell_is_refused(tmp_path):
    with pytest.warns(rxn.ModelWarning, match="no line end"):
        assert read(tmp_path, WRITTEN[:-1])["X"].values.tolist() == [[3, 2], [3, 1]]
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path, WRITTEN[:-5])
