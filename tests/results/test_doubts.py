"""A guarantee that is hollow comes with a warning, and a sound one without."""

import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pandapower_cc as cc
from pandapower_cc.__main__ import main
from pandapower_cc.formats.files import load_net, save_net
from tests import nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def _doubts(net, **keywords):
    with warnings.catch_warnings(record=True, action="always") as caught:
        pp.runcc_opf(net, **keywords)
    told = [each for each in caught if each.category is cc.InputWarning]
    assert [each.filename for each in told] in ([], [__file__])
    return "".join(str(each.message) for each in told)


def _bare():
    """A power flow net: a cable at 147 % with 0.86 p.u. at its end, and no limits."""
    net = nets.empty()
    pp.create_buses(net, 5, 20.0)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in range(4):
        pp.create_line(net, bus, bus + 1, 6.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_load(net, bus + 1, 3.0, 1.0)
    return net


def _with_plant(price=0.0, bus=2, **columns):
    net = nets.ring()
    nets.add_gen(net, bus, price, pp.create_sgen, **{"max_p_mw": 20.0} | columns)
    return net


def test_net_with_no_limits():
    told = _doubts(_bare())
    assert "no limit that forecast errors can move" in told
    assert "any voltage: bus 1, 2, 3, 4." in told


@pytest.mark.parametrize("none", [(np.nan, np.nan), (0.0, 2.0)])
def test_no_band_anywhere(none):
    net = nets.ring()
    net.bus[["min_vm_pu", "max_vm_pu"]] = none
    told = _doubts(net)
    assert "any voltage: bus 1, 2." in told
    assert "no limit" not in told


@pytest.mark.parametrize(("km", "doubt"), [(1.0, False), (150.0, True)])
def test_one_bus_with_no_band_matters_once_it_strays(km, doubt):
    net = nets.ring()
    spur = pp.create_bus(net, 110.0)
    nets.add_line(net, 2, spur, km)
    pp.create_load(net, spur, 20.0, 15.0)
    pp.create_switch(net, 2, pp.create_bus(net, 110.0), "b")
    assert ("usual band: bus 3." in _doubts(net)) == doubt == (net.res_bus.vm_pu[spur] < 0.95)


def test_missing_side_of_a_band():
    net = _bare()
    net.bus["max_vm_pu"] = 1.05
    assert "usual band: bus 2, 3, 4." in _doubts(net)
    assert net.res_bus.vm_pu[2] < 0.91 < net.res_bus.vm_pu[1]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"p_mw": 0.0, "std_p_percent": 30.0}, "std_p_percent is taken of p_mw"),
        ({"p_mw": 0.001, "std_p_percent": 30.0}, "std_p_percent is taken of p_mw"),
        ({"scaling": 0.0, "std_p_percent": 30.0}, "std_p_percent is taken of p_mw"),
        ({"scaling": 0.0, "std_p_mw": 3.0}, "scaling is 0"),
    ],
)
def test_error_that_vanishes_on_a_dispatched_unit(columns, words):
    assert words in _doubts(_with_plant(**columns))
    assert words not in _doubts(_with_plant(price=99.0, **columns))
    assert not _doubts(_with_plant(**columns), epsilon=0.5)


def test_error_that_vanishes_on_a_dispatched_load():
    net = nets.ring()
    nets.add_gen(net, 2, -40.0, pp.create_load, p_mw=0.0, max_p_mw=7.0, std_p_percent=10.0)
    assert "error: load 1." in _doubts(net)


@pytest.mark.parametrize(
    ("columns", "doubt"),
    [
        ({}, True),
        ({"price": -1.0}, True),
        ({"price": 2.0, "type": "WP"}, True),
        ({"price": 2.0, "type": "Wind_MV", "bus": 1}, True),
        ({"price": 2.0, "name": "Windpark Nord"}, True),
        ({"price": 2.0, "name": "Windsor"}, False),
        ({"type": "CHP diesel"}, False),
        ({"bus": 1}, False),
        ({"type": "PV", "std_p_percent": 0.0}, False),
        ({"type": "PV", "std_p_mw": 1.0}, False),
        ({"type": "PV", "max_p_mw": 0.0}, False),
    ],
)
def test_wind_or_pv_that_std_percent_skips(columns, doubt):
    assert ("no forecast error: sgen 0." in _doubts(_with_plant(**columns), std_percent=5)) == doubt


def test_default_std_percent_skips_too():
    net = _with_plant(type="PV")
    assert not _doubts(net)
    net.load["std_p_percent"] = np.nan
    assert "sgen 0." in _doubts(net)
    assert not _doubts(net, uncertainty=cc.Uncertainty.from_covariance([[1.0]], ["load.0"]))


def test_wind_farm_as_a_gen():
    net = nets.ring()
    nets.add_gen(net, 2, 0.0, max_p_mw=20.0, name="309_WIND_1")
    assert "no forecast error: gen 1." in _doubts(net, std_percent=5)


@pytest.mark.parametrize("name", ["case5", "case24_ieee_rts", "case33bw", "GBreducednetwork"])
def test_bundled_cases_give_none(name):
    assert not _doubts(nets.bundled(name), std_percent=1, nonlinear_samples=0)


def test_failed_run_tells_all_its_doubts_at_once():
    net = _with_plant(type="PV")
    net.load["p_mw"] = 400.0
    pp.create_load(net, nets.add_bus(net), 1.0)
    with pytest.warns(cc.InputWarning) as told, pytest.raises(cc.CCOPFNotConverged):
        pp.runcc_opf(net, std_percent=5)
    assert [len(each.message.faults) for each in told] == [2]


@pytest.mark.slow
def test_study_notes_them():
    study = cc.run_study(_bare(), {"epsilon": [0.05]}, std_percent=5)
    assert study["notes"].iloc[0].count("nothing is guaranteed") == 1


def test_command_line_and_report_do_not_say_met(tmp_path, capsys):
    save_net(_bare(), tmp_path / "net.json")
    page = tmp_path / "report.html"
    assert main([str(tmp_path / "net.json"), "--validate", "10", "--report", str(page)]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("nothing is guaranteed") == 1
    for text in (printed.out, page.read_text("utf-8")):
        assert "no limit to check" in text
        assert "met" not in text.replace("<", " ").split()


def test_flags_fill_in_missing_limits_only(tmp_path, capsys):
    net, file = nets.ring(), tmp_path / "net.json"
    nets.add_line(net, 0, 1, max_i_ka=0.0, max_loading_percent=0.0)
    nets.add_trafo(net, 2, pp.create_bus(net, 20.0), max_loading_percent=np.nan)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.97, None, 0, 0], [np.nan, 1.03, 2, 2]
    net.line["max_loading_percent"] = [70.0, np.nan, 0.0, 0.0]
    save_net(net, file)
    flags = ["--vm-limits", "0.9:1.1", "--max-loading", "90", "--out", str(file)]
    assert main([str(file), *flags]) == 0
    assert not capsys.readouterr().err
    net = load_net(str(file))
    assert net.bus.min_vm_pu.tolist() == [0.97, 0.9, 0.9, 0.9]
    assert net.bus.max_vm_pu.tolist() == [1.1, 1.03, 1.1, 1.1]
    assert net.line.max_loading_percent.tolist() == [70, 90, 90, 0]
    assert net.trafo.max_loading_percent.tolist() == [90]


@pytest.mark.parametrize(
    "flag",
    ["--vm-limits=1.05:0.95", "--vm-limits=95:105", "--vm-limits=0.95", "--max-loading=nan"],
)
def test_bad_limit_flags(flag, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["case9", flag])
    assert " like " in capsys.readouterr().err


@pytest.mark.parametrize(("sheet", "kw"), [("1", 200.0), ("0", 200.0), ("2", 300.0), ("a", 100.0)])
def test_sheet_by_name_or_else_by_position_and_unit(sheet, kw, tmp_path):
    errors, file = tmp_path / "errors.xlsx", tmp_path / "net.json"
    with pd.ExcelWriter(errors) as book:
        for name, size in (("a", 100.0), ("0", 200.0), ("c", 300.0)):
            history = pd.DataFrame({"load.0": size * np.linspace(-1, 1, 200)})
            history.to_excel(book, sheet_name=name, index=False)
    save_net(nets.ring(), file)
    flags = ["--errors", str(errors), "--sheet", sheet, "--unit", "kW", "--out", str(file)]
    assert main([str(file), *flags]) == 0
    assert load_net(str(file)).res_cc_history["load.0"].max() == pytest.approx(kw / 1000)
