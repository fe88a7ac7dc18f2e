"""No unit, statistic or covariance in a file of errors is read as observations in MW."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from openpyxl.comments import Comment

import pandapower_cc as cc
from pandapower_cc.formats.error_file import read_error_file

HEADER, BODY = "time;load.0;load.1\n", "00:00;5,5;-2,5\n00:15;-3,5;4,5\n"
VALUES = np.array([[5.5, -2.5], [-3.5, 4.5]])
COVARIANCE = pd.DataFrame(
    [[0.25, 0.05, 0], [0.05, 0.16, 0.02], [0, 0.02, 0.09]], [*"abc"], [*"abc"]
)


@pytest.fixture
def read(tmp_path):
    def read(text, name="errors.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return read_error_file(tmp_path / name, **options)

    return read


@pytest.fixture
def read_book(tmp_path):
    def read_book(number_format="General", title="Data", note=None, cover=None, **options):
        book = openpyxl.Workbook()
        sheet = book.active
        sheet.title = title
        for row in [["load.0", "load.1"], *VALUES.tolist()]:
            sheet.append(row)
        sheet["B3"].number_format = number_format
        sheet["A1"].comment = note and Comment(note, "W")
        if cover:
            book.create_sheet("Info").append(cover)
        book.save(tmp_path / "errors.xlsx")
        return read_error_file(tmp_path / "errors.xlsx", **options)

    return read_book


def placed(text):
    """The text as a title, as comments, and as the header of the times."""
    yield f"{text}\n{HEADER}{BODY}"
    yield f"{HEADER}# {text}\n{BODY}"
    yield f"{HEADER}{BODY}# {text}\n"
    if ";" not in text:
        yield HEADER.replace("time", f"time ({text})") + BODY


IN_KW = [
    *("Errors in kW", "ERRORS IN KW", "Fehler in Kilowatt", "Einheit;kW", "errors_kw", "[kW]"),
    *("Errors 2024 kW", "Erreurs en kilowatts", "Errores en kilovatios", "Ошибки, кВт"),
    *("单位：千瓦", "单位kW", "P in kW and Q in kvar", "Errors of the 2 MW farm in kW", "in kWel"),
    *("Errors on 01.03.2024 kW", "Errors at 12:00 kW", "Błędy w kilowatach"),
]
IN_W = ["Errors [W]", "Errors in W", "Unit: W", "Werte in Watt", "Unit;W", "P / W", "in watts"]
NO_POWER = {
    "relative to": [
        *("Errors [%]", "Errors in percent of forecast", "Fehler in Prozent", "% of forecast"),
        *("Errors [pu]", "Errors in p.u.", "per-unit values", "Relative forecast errors"),
        *("Percentage errors", "Écarts en pourcentage", "normalised by capacity", "Errors in ％"),
        *("Errors pu", "prozentuale Abweichung", "Errores en porcentaje"),
        *("Abweichung in v.H.", "Forecast errors [-]"),
    ],
    "energy": [
        *("Werte in kWh", "Errors in MWh per 15 min", "Wh", "in Kilowattstunden", "kWh/15min"),
        *("megawatt-hours", "кВт·ч", "kvarh"),
    ],
    "convert": ["Errors in GW", "Errors in MVA", "in 100 kW", "[10^3 MW]", "单位:万千瓦", "I [A]"],
    "multiple": ["MW x 1000", "Errors [MW × 10^3]"],
    "q_mvar": ["Errors in Mvar"],
}


@pytest.mark.parametrize(
    ("text", "unit", "per_mw"), [*((t, "kW", 1e3) for t in IN_KW), *((t, "W", 1e6) for t in IN_W)]
)
def test_a_stated_unit_of_power_must_be_passed(read, text, unit, per_mw):
    for content in placed(text):
        for wrong in (None, "MW"):
            with pytest.raises(cc.InputError, match=f"line .*pass unit='{unit}'"):
                read(content, unit=wrong)
        assert_allclose(read(content, unit=unit), VALUES / per_mw)


@pytest.mark.parametrize(("cure", "text"), [(c, t) for c, texts in NO_POWER.items() for t in texts])
def test_other_units_are_refused_with_the_cure(read, cure, text):
    for content in placed(text):
        with pytest.raises(cc.InputError, match=cure):
            read(content)


@pytest.mark.parametrize(
    "text",
    [
        *("Errors in MW", "Errors in MW and Mvar", "Fehler in Megawatt", "Einheit;MW"),
        *("Prognosefehler KW 12", "Fehler in KW 12", "KW Nord", "Errors of the 500 kW plant"),
        *("95 % interval", "95th percentile", "By George W. Smith", "James Watt Street", "Zone W"),
        *("In MW, converted from kW", "Times as %Y-%m-%d", "110 kV grid"),
        *("Base 100 MVA", "Errors relative to the forecast", "PU foam works", "Prices in EUR/MWh"),
        *("Grid A", "Errors in West Kwara", "PV 9,9 kWp", "Variant (A)", "Errors in a week"),
        *("Turbines of 3 MW x 10", "Step [-]"),
    ],
)
def test_text_that_states_no_other_unit_is_harmless(read, text):
    for content in placed(text):
        assert_allclose(read(content), VALUES)


@pytest.mark.parametrize(
    "row", [";%;%", ";W;W", ";MW;Mvar", "h;[kW];[kW]", ";;pu", ";MW;Amp", "kW;;"]
)
def test_rows_of_units_above_and_below(read, row):
    for content in (f"{row}\n{HEADER}{BODY}", f"{HEADER}{row}\n{BODY}", f"{HEADER}{BODY}{row}"):
        with pytest.raises(cc.InputError, match="line"):
            read(content)


def test_a_percent_sign_may_open_a_comment(read):
    assert_allclose(read(f"% saved by MATLAB\n{HEADER}{BODY}"), VALUES)


def test_p_and_q_in_their_units(read):
    header = "time;load.0;load.0.q_mvar\n"
    for top in (f";kW;kvar\n{header}", f"{header};kW;kVAr\n", "time;load.0.p_kw;load.0.q_kvar\n"):
        table = read(top + BODY, unit="kW")
        assert list(table) == ["load.0", "load.0.q_mvar"]
        assert_allclose(table, VALUES / 1e3)


@pytest.mark.parametrize(
    "header",
    [
        *("load.1 kW", "load.1_W", "load.1 %", "load.1_pu", "load.1 [p.u.]", "load.1.p_kw"),
        *("Wind [% of forecast]", "Wind (kWh/15 min)", "Wind_kW", "Wind1_kW", "Wind kW", "Wind/kW"),
        *("Wind in Kilowatt", "Wind, kW", "Wind_percent", "PV 500 kW [kW]", "Wind (Nord) [W]"),
    ],
)
def test_a_unit_in_a_header(read, header):
    with pytest.raises(cc.InputError, match="line 1, column"):
        read(HEADER.replace("load.1", header) + BODY)


@pytest.mark.parametrize(
    "name",
    [
        *("KW Nord", "Heizwerk KW", "Park W", "W", "PV 500 kW", "PV_500kW", "PV (500 kW)", "Kwai"),
        *("100% Öko", "Öko 100 %", "PU plant", "Total Refinery", "Max", "Halle (A)", "Wind_MW"),
        *(
            "Richmond, VA",
            "Watt",
            "Percent Street",
            "Farm in Watten",
            "load.1.p_mw",
            "Nord/West",
            "Werk, KW 2",
        ),
    ],
)
def test_names_that_only_look_like_units(read, name):
    assert list(read(HEADER.replace("load.1", name) + BODY)) == ["load.0", name]


@pytest.mark.parametrize(
    "stated",
    [
        *({"number_format": f} for f in ("0.0%", '0.0 "kW"', r"0\ \k\W", '0.0,"MW"', '0" p.u."')),
        {"number_format": '#,##0.0 "W";[Red]-#,##0.0 "W"'},
        {"number_format": "0.0 [$kWh]"},
        {"title": "Errors kW"},
        {"note": "Anna:\nall in percent"},
        {"cover": ["Unit", "kW"]},
    ],
)
def test_units_that_only_a_workbook_can_state(read_book, stated):
    with pytest.raises(cc.InputError, match=r"says|not the unit"):
        read_book(**stated)


@pytest.mark.parametrize(
    "stated",
    [
        *({"number_format": f} for f in ('#,##0.00 "MW"', "0.00E+00", "#,##0_);[Red](#,##0)")),
        {"title": "KW 12"},
        {"note": "checked"},
        {"cover": ["Ratings are in kW"], "unit": "MW"},
        {"cover": ["Ratings are in kW"], "title": "Errors in MW"},
    ],
)
def test_clean_workbooks(read_book, stated):
    assert_allclose(read_book(**stated), VALUES)


def test_a_number_format_agrees_with_the_unit(read_book):
    assert_allclose(read_book('0.0 "kW"', unit="kW"), VALUES / 1e3)


def test_a_unit_in_the_name_of_the_file(read):
    with pytest.raises(cc.InputError, match="its name says 'kW'"):
        read(HEADER + BODY, "errors_2024_kW.csv")
    assert_allclose(read(HEADER + BODY, "errors_kW.csv", unit="MW"), VALUES)


TIMES = [
    ["00:00", "00:15", "00:30"],
    ["2024-03-31", "2024-04-01T01:00Z", "2024-04-01 02:00 CEST"],
    ["1", "2", "3"],
    ["s1", "s2", "s3"],
    ["0 min", "15 min", "30 min"],
    ["30 sty 2024", "31 sty 2024", "1 lut 2024"],
    ["Mon", "Tue", "Wed"],
    ["Jan 2024", "Feb 2024", "Mar 2024"],
    ["27.10.2024 01:45", "27.10.2024 2A:00", "27.10.2024 2B:00"],
]


@pytest.mark.parametrize("times", TIMES)
def test_a_row_with_a_caption_is_refused_wherever_it_stands(read, times):
    rows = [f"{time};{at}.5;-{at * at}.25" for at, time in enumerate(times)]
    assert len(read(HEADER + "\n".join(rows))) == 3
    for caption in ("Installed", "Razem", "Σ", "", "Sum 2024", "P95", "25%", "2024-03-31 Total"):
        for at in (0, 1, 3):
            with pytest.raises(cc.InputError, match=f"line {at + 2}, column 'time'"):
                read(HEADER + "\n".join([*rows[:at], f"{caption};7.5;9.5", *rows[at:]]))


def test_rows_of_numbers_above_the_header_are_titles(read):
    assert_allclose(read(f"Installed [MW];10,5;20\nCount;2;2\n{HEADER}{BODY}"), VALUES)


def test_scenarios_may_have_names(read):
    text = "scenario,a,b\ncalm,1.5,2\nstorm,-4,3.5\nsummer,0.5,1\n"
    assert len(read(text)) == 3
    with pytest.raises(cc.InputError, match="Mittelwert"):
        read(text + "Mittelwert,1,1")


@pytest.mark.parametrize("statistic", ["sum", "mean", "std", "median", "min", "max", "count"])
def test_a_rounded_statistic_without_a_caption(read, statistic):
    history = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)), columns=[*"abcd"])
    row = history.agg([statistic])
    for parts, line in (([history, row], 62), ([row, history], 2), ([history, row, row * 3], 62)):
        with pytest.raises(cc.InputError, match=f"line {line}: the"):
            read(pd.concat(parts).round(2).to_csv(index=False))


def test_random_histories_are_read(read):
    rng = np.random.default_rng(1)
    for _ in range(150):
        rows, columns = rng.integers(4, 30), rng.integers(1, 6)
        values = rng.standard_t(3, (rows, columns)).round(rng.integers(1, 4))
        history = pd.DataFrame(values).add_prefix("load.")
        assert_allclose(read(history.to_csv(index=False)), values)


@pytest.mark.parametrize(
    "text",
    [
        COVARIANCE.to_csv(index=False),
        COVARIANCE.reset_index(drop=True).to_csv(),
        COVARIANCE.iloc[:2, :2].to_csv(index=False),
        (COVARIANCE * np.tri(3)).to_csv(index=False),
        COVARIANCE.iloc[:2].to_csv(index_label="index"),
        "Correlation\n,a,b\na,1,0.5\nb,0.5,1",
    ],
)
def test_a_matrix_is_no_history(read, text):
    with pytest.raises(cc.InputError, match="covariance"):
        read(text)


def test_a_symmetric_history_with_times_is_one(read):
    assert len(read("time,a,b\n00:00,4,1\n00:15,1,9")) == 2


def test_a_covariance_in_any_letter_case_and_with_units(tmp_path):
    path = tmp_path / "covariance.csv"
    path.write_text(
        "kW²,Load.0 [kW^2],Load.1\nLOAD.1,0,1e6\nload.0 [kW^2],4e6,0\n", encoding="utf-8"
    )
    errors = cc.Uncertainty.from_file(path, unit="kW")
    assert errors.history is None
    assert_allclose(errors.own_std, [2, 1])
    with pytest.raises(cc.InputError, match="unit='kW'"):
        cc.Uncertainty.from_file(path)
