"""Files of forecast errors read as people save them, or are refused with the place."""

from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from pandapower_cc.errors import InputError
from pandapower_cc.formats.error_file import cells, read_error_file, sources, workbook

CLEAN = "load.0,Süd\n1.5,-2\n1234.5,0.25\n"
ROWS = [["load.0", "Süd"], [1.5, -2], [1234.5, 0.25]]
EXPECTED = pd.DataFrame(ROWS[1:], columns=ROWS[0])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / ("errors.XLSX" if isinstance(content, dict) else "errors.CSV")
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for name, rows in content.items():
                sheet = book.create_sheet(name)
                for row in rows:
                    sheet.append(row)
            book.save(file)
        else:
            file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_error_file(file, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r", "\r\n", ",\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ,\xa0", ",\t", ",,")),
        "sep=;\nload.0;Süd\n1,5;−2\n1.234,5;0,25",
        "load.0;Süd\n1,5;-2\n1\u202f234,5;2,5E-1",
        '"load.0", "Süd"\n1.5,-2\n"1,234.5",.25',
        "Errors, March\n# by a model, version 2\n\n" + CLEAN + "# end\n",
        "Year,2024\n" + CLEAN,
        "# " + CLEAN,
        ",load.0,Süd\n0,1.5,-2\n1,1234.5,0.25",
        "Datum;Uhrzeit;load.0;Süd\n01.02.2024;00:00;1,5;-2\n01.02.2024;00:15;1234,5;0,25",
        "load.0,Time (UTC),Süd\n1.5,45000.25,-2\n1234.5,45000.5,0.25",
        "load.0,Süd,when\n1.5,-2,2024-01-01T00:00Z\n1234.5,0.25,2024-01-01T01:00Z",
        "hour,load.0 [MW],Süd\nh,MW,MW\n1,1.5,-2\n2,1234.5,0.25",
        {"Cover": [["Errors"], ["Version", 2]], "Data": [["Title"], [], *ROWS]},
        {"Data": [["t", *ROWS[0]], [datetime(2024, 1, 1), "1,5", -2], [45000, 1234.5, " 0,25"]]},
    ],
)
def test_reads_like_the_clean_file(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a,b\n1.234,2.345", {}, {"a": [1.234], "b": [2.345]}),
        ("a,b\n1,5\n2,6", {}, {"a": [1, 2], "b": [5, 6]}),
        ("a\n1,5\n2,6", {}, {"a": [1.5, 2.6]}),
        ("a;b\n1.234;0,5", {}, {"a": [1234], "b": [0.5]}),
        ("a;b\n1,234;2", {"decimal": ","}, {"a": [1.234], "b": [2]}),
        ("a;b\n1,234;2", {"decimal": "."}, {"a": [1234], "b": [2]}),
        ("Title\n101,102\n1.5,2", {}, {"101": [1.5], "102": [2]}),
        ("time,101\n00:00,2", {}, {"101": [2]}),
        ("Wind,101\n1,2", {}, {"Wind": [1], "101": [2]}),
        ("Ost, alt;PV\xa0500 kW\n1,5;2", {}, {"Ost, alt": [1.5], "PV 500 kW": [2]}),
        ("Łódź\n1".encode("cp1250"), {"encoding": "cp1250"}, {"Łódź": [1]}),
        ({"A": ROWS, "B": [["a"], [1.234], [2]]}, {"sheet": "B"}, {"a": [1.234, 2]}),
        ({"A": ROWS, "B": [["a"], [3], [2]]}, {"sheet": "2"}, {"a": [3, 2]}),
        ({"A": [["a"], [3], [2]], "1": [["b"], [5], [2]]}, {"sheet": "1"}, {"b": [5, 2]}),
        ({"A": ROWS, "B": [[101], [1.234]]}, {"sheet": 2, "decimal": ","}, {"101": [1.234]}),
    ],
)
def test_values(read, content, options, expected):
    assert read(content, **options).to_dict("list") == expected


@pytest.mark.parametrize("text", [",{0},{1}\n{0},4,-1\n{1},-1,9", "x;{0};{1}\n{1};-1;9\n{0};4;-1"])
@pytest.mark.parametrize("names", [["load.0", "Süd"], ["101", "102"]])
def test_covariance_keeps_its_labels(read, text, names):
    expected = pd.DataFrame([[4.0, -1.0], [-1.0, 9.0]], index=names, columns=names)
    pd.testing.assert_frame_equal(read(text.format(*names)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,\n3,4", "line 2, column 'b': a gap"),
        ("a,b\n1,2\n3", "line 3, column 'b': a gap"),
        ("a,b\nn/a,n/a\n3,4", "line 2, column 'a' = 'n/a': a gap"),
        ("a,b\n1,2\n#N/A,4", "line 3, column 'a' = '#N/A': a gap"),
        ("a,b\n1.5,x\n3,4", "line 2, column 'b' = 'x': not a number"),
        ("a,b\n1,x\n3,4", "line 2, column 'b' = 'x': not a number"),
        ("a,b\n1,2\n3,1e999", "line 3, column 'b' = '1e999'"),
        ("a;b\n1,5;2.5", "line 2, column 'b' = '2.5'.*decimal mark"),
        ("a;b\n1.234;2", "line 2, column 'a' = '1.234'.*decimal="),
        ("load.0,LOAD.0\n1,2", "line 1, column 'LOAD.0'.*twice"),
        ("a,b\n1,2\n3,4,5", "line 3: 3 cells"),
        ("a,,b\n1,2.5,3", "line 1.*'2.5' has no header"),
        ("1.5,2\n3,4", "line 1: no header"),
        ("1,2\n3,4", "line 1: no header"),
        ("time,a\n00:00,1\n01:00,2\nTotal,3", "line 4, column 'time' = 'Total'"),
        ("a,b\n1,2\n3,4\n5,6\n7,9\n16,21", "line 6: the sum"),
        ("a,b\nMW,kW\n1,2", "line 2, column 'b' = 'kW'"),
        ("a (kW),b\n1,2", "line 1, column 'a' = 'kW'"),
        ("load.0 [Mvar]\n1", "q_mvar"),
        ("Errors in kW\na,b\n1,2", "line 1: says 'kW'"),
        ("", "no table"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "save it as .xlsx or CSV"),
        (b"PK\x03\x04 cut off", "damaged"),
        ({"A": ROWS, "B": ROWS}, r"\['A', 'B'\].*sheet="),
        ({"A": [*ROWS, [], [1, True]]}, "sheet 'A', row 5, column 'Süd' = 'True'"),
    ],
)
def test_refusal_names_the_file_and_the_place(read, content, message):
    with pytest.raises(InputError, match=rf"errors\.(CSV|XLSX): .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "options", [{"unit": "mW"}, {"decimal": ";"}, {"encoding": "nope"}, {"sheet": "A"}]
)
def test_bad_option_is_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


@pytest.mark.parametrize(
    ("module", "limit"),
    [(sources, "MAX_FILE_MB"), (workbook, "MAX_UNPACKED_MB"), (cells, "MAX_CELLS")],
)
def test_size_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 0)
    with pytest.raises(InputError, match="limit of 0"):
        read({"A": ROWS})


@pytest.mark.parametrize(("unit", "per_mw"), [("W", 1e6), ("kW", 1e3), ("MW", 1)])
def test_unit_converts_a_history_and_a_covariance(read, unit, per_mw):
    pd.testing.assert_frame_equal(read(f"Errors in {unit}\n{CLEAN}", unit=unit), EXPECTED / per_mw)
    assert read(",a,b\na,4,1\nb,1,9", unit=unit).loc["a", "a"] == 4 / per_mw**2
