"""Saved nets and studies open whole.

The files in stored/ are never written again. They come from the oldest pandapower that is supported.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pandapower_cc as cc
from tests import nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

STORED = nets.ROOT / "tests" / "stored"
FORMATS = {
    ".json": (pp.to_json, pp.from_json),
    ".p": (pp.to_pickle, pp.from_pickle),
    ".xlsx": (pp.to_excel, pp.from_excel),
}
HISTORY = pd.DataFrame({"load.0": np.random.default_rng(0).gamma(4.0, 1.0, 300) - 3.5})
RUNS = {
    "columns": {},
    "history": {"uncertainty": cc.Uncertainty.from_samples(HISTORY), "distribution": "empirical"},
    "shaped": {
        "distribution": stats.laplace(),
        "correlation": 0.3,
        "participation": "optimal",
        "epsilon": {"q": 0.02},
    },
}


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.slow
def test_solved_net_survives(tmp_path, suffix, run):
    net, file = nets.congested_ring(), str(tmp_path / f"net{suffix}")
    pp.create_load(net, 1, 3.0, std_p_mw=0.5, index=7, name="007")
    pp.runcc_opf(net, **RUNS[run])
    save, load = FORMATS[suffix]
    save(net, file)
    loaded = load(file)
    for name in (key for key in net if "_cc" in key and len(net[key])):
        pd.testing.assert_frame_equal(
            loaded[name],
            net[name],
            check_dtype=False,
            check_index_type=False,
            check_column_type=False,
        )
    before, after = (cc.validate(each, 400) for each in (net, loaded))
    pd.testing.assert_frame_equal(after.limits, before.limits, atol=1e-6)
    loaded.load["name"] = net.load["name"]  # pp.from_excel itself reads "007" as 7.0
    page = cc.report(loaded, validation=after)
    assert page.count("<img") == 4
    assert (
        page.split('<section id="risk">')[0]
        == cc.report(net, validation=before).split('<section id="risk">')[0]
    )
    assert cc.plotting.convergence(loaded, Figure().subplots()).lines
    assert cc.tightened_net(loaded).line.max_loading_percent[2] < 99
    pp.runcc_opf(loaded, **RUNS[run])
    assert loaded.res_cost == pytest.approx(net.res_cost, rel=1e-5)


def test_json_of_a_grid_with_probabilities_of_every_size():
    net = nets.bundled("case118")
    pp.runcc_opf(net, std_percent=5)
    assert 0 < net.res_cc_risk.query("probability > 0").probability.min() < 1e-250
    loaded = pp.from_json_string(pp.to_json(net))
    pd.testing.assert_frame_equal(loaded.res_cc_risk, net.res_cc_risk)


def test_excel_without_the_tables_that_had_no_rows(tmp_path):
    net, file = nets.empty(), str(tmp_path / "net.xlsx")
    pp.create_poly_cost(net, pp.create_ext_grid(net, pp.create_bus(net, 20.0)), "ext_grid", 1.0)
    with pytest.warns(cc.InputWarning, match="no limit"):
        pp.runcc_opf(net)
    pp.to_excel(net, file)
    loaded = pp.from_excel(file)
    assert "at the forecast only" in cc.report(loaded, validation=cc.validate(loaded, 10))


def test_net_of_format_1():
    net = pp.from_json(str(STORED / "net_format_1.json"))
    assert net.res_cc_summary.format_version[0] == 1
    assert net.res_cc_risk.query("et == 'line'").probability.max() == pytest.approx(0.05, abs=1e-3)
    result = cc.validate(net, 4000)
    assert result.limits.query("et == 'line'").rate.max() == pytest.approx(0.05, abs=0.012)
    assert "The guarantee is met" in cc.report(net, validation=result)


def test_study_of_format_1_opens_and_resumes(tmp_path):
    table = cc.read_study(STORED / "study_format_1.jsonl")
    assert list(table.status) == ["solved", "failed", "solved", "pending"]
    assert table.time_step[1] == pd.Timestamp("2026-01-01 01:00")
    file = tmp_path / "study.jsonl"
    file.write_bytes((STORED / "study_format_1.jsonl").read_bytes())
    resumed = stored_study(file)
    assert list(resumed.status) == ["solved", "failed"] * 2
    assert list(resumed.seconds[:3]) == list(table.seconds[:3])


def stored_study(file):
    net, steps = (
        pp.from_json(str(STORED / "net_format_1.json")),
        pd.date_range("2026", periods=2, freq="h"),
    )
    profiles = {("load", "p_mw"): pd.DataFrame({0: [80.0, 900.0]}, steps)}
    with ThreadPoolExecutor(1) as pool:
        return cc.run_study(
            net,
            {"epsilon": [0.05, 0.01]},
            profiles=profiles,
            record=[("res_gen", "p_mw")],
            out=file,
            executor=pool,
        )


def test_net_of_format_2():
    net = pp.from_json(str(STORED / "net_format_2.json"))
    summary = net.res_cc_summary.iloc[0]
    assert (summary.format_version, summary.curtailment, summary.enforce_q_lims) == (2, "cap", True)
    assert net.res_sgen_cc.cap_p_mw.notna().any()
    result = cc.validate(net, 4000)
    assert result.limits.rate.max() == pytest.approx(0.05, abs=0.012)
    assert "The guarantee is met" in cc.report(net, validation=result)
