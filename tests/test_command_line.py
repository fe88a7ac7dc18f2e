"""python -m pandapower_cc."""

import subprocess
import sys

import openpyxl
import pandapower as pp
import pytest

from pandapower_cc.__main__ import main
from pandapower_cc.formats import files
from tests import nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def test_module_prints_cost_premium_and_riskiest_limits():
    command = [sys.executable, "-m", "pandapower_cc", "case39", "--std-percent", "5", "--top", "2"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    lines = done.stdout.splitlines()
    assert lines[1].split() == ["deterministic", "cost", "41872.301"]
    assert float(lines[2].split()[1]) == pytest.approx(
        float(lines[0].split()[1]) - 41872.301, abs=0.01
    )
    assert len(lines[lines.index("riskiest limits") :]) == 4


@pytest.mark.parametrize("suffix", [".json", ".xlsx"])
def test_net_goes_in_and_comes_out_solved(tmp_path, suffix):
    net = nets.congested_ring()
    net.bus.loc[0, "name"] = "=1+1"
    given, solved = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    files.save_net(net, given)
    assert main([str(given), "--epsilon", "loading=0.01,vm=0.1", "--out", str(solved)]) == 0
    pp.runcc_opf(net, epsilon={"loading": 0.01, "vm": 0.1})
    saved = files.load_net(str(solved))
    assert saved.res_cost == pytest.approx(net.res_cost)
    assert saved.res_cc_risk.query("et == 'line'").probability.max() == pytest.approx(
        0.01, abs=1e-4
    )
    assert saved.bus.name[0] == "=1+1"
    if suffix == ".xlsx":
        assert openpyxl.load_workbook(solved)["bus"]["B2"].data_type == "s"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_in_a_windows_encoding(tmp_path, encoding):
    file = tmp_path / "net.JSON"
    file.write_text(pp.to_json(nets.ring()), encoding)
    assert files.load_net(str(file)).load.std_p_percent[0] == 5


def test_matpower_file_with_the_papers_settings(capsys):
    assert main([str(nets.pglib_file("case5_pjm")), "--paper", "--epsilon", "0.5"]) == 0
    assert "17551.89" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["case119"], "did you mean case118"),
        (["missing.json"], "missing.json: no such file"),
        (["grid.csv"], ".json, .xlsx or .m"),
        (["broken.json"], "cannot be read as a pandapower net"),
        (["broken.xlsx"], "cannot be read as a pandapower net"),
        (["case9", "--epsilon", "0.95"], "epsilon = 0.95"),
        (["case9", "--out", "nowhere/net.json"], "a folder that exists"),
    ],
)
def test_bad_input_exits_with_2(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("broken.json", "broken.xlsx"):
        (tmp_path / name).write_text("{no")
    assert main(arguments) == 2
    assert cause in capsys.readouterr().err


def test_oversized_file_is_refused(tmp_path):
    file = tmp_path / "huge.json"
    with file.open("wb") as handle:
        handle.truncate(files.MAX_NET_MB * 10**6 + 1)
    assert main([str(file)]) == 2


@pytest.mark.parametrize(("draws", "words"), [("0", "no: linear"), ("300", "AC power flows")])
def test_summary_says_whether_the_run_was_checked(draws, words, capsys):
    assert main(["case9", "--nonlinear-samples", draws]) == 0
    assert words in capsys.readouterr().out.partition("checked")[2].splitlines()[0]


def test_no_solution_exits_with_1(tmp_path, capsys):
    net = nets.ring()
    net.load["p_mw"] = 400.0
    pp.to_json(net, str(tmp_path / "net.json"))
    assert main([str(tmp_path / "net.json")]) == 1
    assert "deterministic OPF" in capsys.readouterr().err


def test_shortfall_is_a_warning_unless_asked_to_raise(capsys):
    assert main(["case24_ieee_rts"]) == 0
    printed = capsys.readouterr()
    assert "NOT met" in printed.out
    assert "warning: " in printed.err
    assert main(["case24_ieee_rts", "--on-shortfall", "raise"]) == 1
