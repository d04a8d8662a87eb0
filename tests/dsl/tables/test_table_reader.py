"""Tables are read as people save them, and a table that could be read in two ways is an error."""

import numpy as np
import pandas
import pytest

import rxn
from rxn.dsl.tables import reader
from rxn.dsl.tables.reader import parse_table, read_table
from rxn.dsl.tables.series import time_series


def numbers(content, name="light"):
    table = parse_table("t.csv", content if isinstance(content, bytes) else content.encode())
    return table.numbers(table.column(name)).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "time,light\n0,0.5\n1,1250\n",
        "Time;LIGHT\r\n0;0,5\r\n1;1250",
        "time\tlight\r0\t0,5\r1\t1,25E3\r",
        "sep=;\ntime;light;\n0;0,5;\n;;\n1;1.250,0;\n",
        '"time","light"\n"0","0,5"\n"1","1 250"\n',
        "Lamp 3, second day\n\nOperator,Ann\nVolts,12\ntime , light \n\n0 , .5\n# warm\n1 , +1250\n\n",
        "#  time [min]   light\n  0.0  5e-1\n  1.0  1.25e3\n",
        "time,light\n[min],[µM]\n0,0.5\n1,1250\n".encode("cp1252"),
        "time\tlight (µM)\n0\t0.5\n1\t1250\n".encode("utf-16"),
        "time,light\nmin,-\n0,0.5\n1,1250\n",
        "light\n0,5\n1250\n".encode("utf-8-sig"),
    ],
)
def test_every_dialect_gives_the_same_numbers(content):
    assert numbers(content) == [0.5, 1250]


def test_columns_have_units_lines_gaps_and_text():
    content = b'Title\ntime [min],series,X[2],k (1/(M*s))\n0,1.10,,3\n\n1,"a\nb",NA,4\n2,1.1,7\n'
    table = parse_table("t.csv", content, text=["series"])
    assert [(c.name, c.unit) for c in table.columns] == [
        ("time", "min"),
        ("series", ""),
        ("X[2]", ""),
        ("k", "1/(M*s)"),
    ]
    assert table.lines.tolist() == [3, 5, 7]
    assert table.labels(table.column("series")) == ["1.10", "a\nb", "1.1"]
    np.testing.assert_array_equal(table.numbers(table.column("X[2]")), [np.nan, np.nan, 7])


def test_a_data_frame_reads_as_a_file_does():
    frame = pandas.DataFrame({"time [h]": [0, 1], "X": pandas.array([None, 2]), "series": ["a", None]})
    table = read_table(frame.set_index("time [h]"))
    assert (table.column("time").unit, table.where(1)) == ("h", "the DataFrame, row 1")
    assert table.labels(table.column("series")) == ["a", ""]
    np.testing.assert_array_equal(table.numbers(table.column("x")), [np.nan, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time\tlight\n0\t1,250\n1\t900\n", "line 2, column 'light': '1,250' could be 1.250 or 1250"),
        ("time;light\n0;900\n1;1.250\n", "line 3, column 'light': '1.250' could be"),
        ("time,light\n0,1\n1,2,5\n", "line 3: the row has more cells"),
        ("time,light\n" + "0,1\n" * 300 + "1,2,5\n", "line 302: the row has more cells"),
        ("time,light\n0,1\n\n1,dark\n", "line 4, column 'light': 'dark' is not a number"),
        ('time,light\n0,1\n1,"2\n2,3\n', "line 3: a quote is not closed"),
        ("time,Light,LIGHT\n0,1,2\n", "2 columns named 'light'"),
        ("time,lihgt\n0,1\n", "did you mean 'lihgt'"),
        ("0,1\n1,2\n", "no header"),
        ("", "no header"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_table_is_refused_with_its_cause(content, message):
    with pytest.raises(rxn.ModelError, match=message):
        numbers(content)


@pytest.mark.parametrize("rows", [11, 1000])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(reader, "MAX_ROWS", 10)
    (path := tmp_path / "t.csv").write_text("time,x\n" + "0,1\n" * 10)
    assert len(read_table(path)) == 10
    path.write_text("time,x\n" + "0,1\n" * rows)
    with pytest.raises(rxn.ModelError, match="more than 10 rows"):
        read_table(path)


@pytest.mark.parametrize(
    ("heading", "seconds"),
    [("time/min", 60), ("t / h", 3600), ("Time_min", 60), ("time in hours", 3600), ("time_point", 1), ("t_m", 1)],
)
def test_the_name_of_the_time_may_hold_its_unit(heading, seconds):
    table = parse_table("t.csv", f"{heading},light\n0,1\n1,2\n".encode(), ["light"])
    assert time_series(table, table.column("light")).times.tolist() == [0, seconds]


def test_a_file_that_is_cleaned_in_blocks_loses_no_row(monkeypatch):
    monkeypatch.setattr("rxn.dsl.tables.dialect._SAMPLE_BYTES", 20)
    rows = "".join(f"{n},{n},{'é' * (n % 7 == 0)}\r\n" for n in range(50))
    assert numbers(f"time,light [µM],note\r\n{rows}\x1a") == list(range(50))


def test_a_first_row_that_is_too_wide_is_not_cut_short():
    with pytest.raises(rxn.ModelError, match="line 2: the row has more cells"):
        numbers("time light\n0 [h] 5\n1 6\n")
