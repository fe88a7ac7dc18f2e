"""Profiles as people save them, and the command line's schedule."""

import numpy as np
import pandas as pd
import pytest

import pandapower_cc as cc
from pandapower_cc.__main__ import main
from pandapower_cc.formats.files import save_net
from pandapower_cc.formats.profile_file import read_profile_file
from pandapower_cc.net.step_length import step_length
from tests.run.test_schedule import market, prices

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

ROWS = (("20,5", "10"), ("21", "-3,25"), ("19", "50"))
TIMES = {
    "ISO": ["2026-01-31 23:30", "2026-01-31 23:45", "2026-02-01 00:00"],
    "German": ["01.02.2026 23:30", "01.02.2026 23:45", "02.02.2026 00:00"],
    "American": ["2/1/2026 11:30 PM", "2/1/2026 11:45 PM", "2/2/2026 12:00 AM"],
    "offsets": ["2026-03-29T01:30+01:00", "2026-03-29T01:45+01:00", "2026-03-29T03:00+02:00"],
    "summer time": ["29.03.2026 01:30", "29.03.2026 01:45", "29.03.2026 03:00"],
    "24:00": ["01.02.2026 23:30", "01.02.2026 23:45", "01.02.2026 24:00"],
    "month names": ["1 Feb 2026 23:30", "1 Feb 2026 23:45", "2 Feb 2026 00:00"],
    "Excel's days": ["46054,97917", "46054,98958", "46055"],
    "clock": ["23:30", "23:45", "00:00"],
    "two columns": ["01.02.2026;23:30", "01.02.2026;23:45", "02.02.2026;00:00"],
}


def _file(tmp_path, times, header="load.0 [MW];poly_cost.0.cp1_eur_per_mw (EUR/MWh)"):
    first = "Datum;Uhrzeit" if ";" in times[0] else "time"
    lines = [
        f"{first};{header}",
        *(";".join((time, *row)) for time, row in zip(times, ROWS, strict=True)),
    ]
    (file := tmp_path / "day.csv").write_text("\r\n".join(lines), "utf-8-sig")
    return file


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_times_give_the_length_of_a_step(tmp_path, times):
    frame, faults = read_profile_file(_file(tmp_path, times)), []
    np.testing.assert_array_equal(frame, [[20.5, 10], [21, -3.25], [19, 50]])
    assert (step_length(frame.index, None, faults), faults) == (0.25, [])


def test_only_powers_are_converted_and_checked(tmp_path):
    file = _file(tmp_path, TIMES["ISO"], "load.0 [kW];load.0.std_p_percent [%]")
    assert read_profile_file(file, unit="kW").iloc[0].tolist() == [0.0205, 10]
    with pytest.raises(cc.InputError, match="unit='kW'"):
        read_profile_file(file)


@pytest.mark.parametrize(
    ("times", "told"),
    [(["1", "2", "4"], "a gap in the time steps"), (["08:00", "09:00", "Total"], "not a time")],
)
def test_gaps_and_totals_are_refused(tmp_path, times, told):
    with pytest.raises(cc.InputError, match=told):
        read_profile_file(_file(tmp_path, times))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_command_line_gives_the_schedule(tmp_path, capsys, suffix):
    grid, file, out = tmp_path / "net.json", tmp_path / f"day{suffix}", tmp_path / "out.csv"
    save_net(market(), grid)
    index = pd.date_range("2026-06-01", periods=3, freq="30min", name="time")
    frame = pd.DataFrame({"poly_cost.0.cp1_eur_per_mw": [10.0, 50.0, 20.0]}, index)
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(file)
    assert main(list(map(str, [grid, "--profiles", file, "--out", out, "--validate", 100]))) == 0
    schedule = cc.run_schedule(market(), prices(10, 50, 20), 0.5)
    assert float(capsys.readouterr().out.split()[1]) == pytest.approx(schedule.cost)
    saved = pd.read_csv(out)["res_storage.0.p_mw"]
    np.testing.assert_allclose(saved, schedule.output["res_storage.p_mw"][0], atol=1e-6)
    assert main([str(grid), "--horizon", "4"]) == 2
    assert "--horizon needs --profiles" in capsys.readouterr().err
