"""run_study: its cases, its table and its refusals."""

import copy
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats

import pandapower_cc as cc
from tests import nets


@pytest.fixture
def study():
    """In this process, which saves starting others."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda *arguments, **keywords: cc.run_study(*arguments, executor=pool, **keywords)


def _cost(net, **keywords):
    pp.runcc_opf(net, **keywords)
    return net.res_cost


def _profiles(index=None):
    return {("load", "p_mw"): pd.DataFrame({0: [70.0, 85.0]}, index=index)}


def test_every_combination_equals_a_call_by_hand(study):
    net = nets.congested_ring()
    before = copy.deepcopy(net)
    cases = {"epsilon": [0.01, 0.1], "load_scale": [0.9, 1.0], "error_scale": [1, 2]}
    table = study(net, cases, record=[("res_gen", "p_mw")], opf_flow_lim="S")
    assert pp.toolbox.nets_equal(net, before)
    assert list(table.status) == ["solved"] * 8
    for row in table.to_dict("records"):
        net.load["scaling"], net.load["std_p_percent"] = row["load_scale"], 5.0 * row["error_scale"]
        assert row["cost"] == pytest.approx(_cost(net, epsilon=row["epsilon"], opf_flow_lim="S"))
        assert row["res_gen.0.p_mw"] == pytest.approx(net.res_gen.p_mw[0], abs=1e-5)
        assert row["max_probability"] == pytest.approx(net.res_cc_risk.probability[0], abs=1e-5)
        assert row["premium"] == pytest.approx(
            row["cost"] - _cost(net, epsilon=0.5, opf_flow_lim="S"), abs=1e-4
        )


def test_time_steps_and_outages(study):
    net, steps = (
        nets.ring(),
        pd.date_range("2026-03-29 01:00", periods=2, freq="h", tz="Europe/Berlin"),
    )
    table = study(net, {"outage": [None, "Line.0"]}, profiles=_profiles(steps))
    assert list(table.time_step) == [*steps, *steps]
    net.line.loc[0, "in_service"], net.load["p_mw"] = False, 85.0
    assert table.cost[3] == pytest.approx(_cost(net))
    assert table.cost[3] != pytest.approx(table.cost[1])


def test_failed_case_has_its_cause_and_the_rest_goes_on(study):
    cases = pd.DataFrame(
        {"load_scale": [9.0, np.nan, np.nan], "error_scale": [np.nan, np.nan, 12.0]},
        index=["heavy", "as given", "wild"],
    )
    table = study(nets.congested_ring(), cases)
    assert table.status.to_dict() == {"heavy": "failed", "as given": "solved", "wild": "shortfall"}
    assert "deterministic" in table.cause["heavy"]
    assert np.isnan(table.cost["heavy"])
    assert table.cause["as given"] == ""
    assert "max_loading_percent" in table.cause["wild"]


def test_load_that_an_outage_cuts_off_is_noted(study):
    table = study(nets.ring(), [{"outage": ["line.1", "line.2"]}])
    assert "load" in table.notes[0]
    assert table.outage[0] == "line.1, line.2"


def test_controllers_are_not_left_out_in_silence(study, caplog):
    net = nets.ring()
    pp.control.ConstControl(net, "load", "p_mw", [0])
    assert list(study(net).status) == ["solved"]
    assert "does not run net.controller" in caplog.text


def test_samples_validate_each_case(study):
    table = study(nets.congested_ring(), {"epsilon": [0.5, 0.05]}, samples=2000)
    assert table.max_rate.to_numpy() == pytest.approx([0.5, 0.05], abs=0.03)


def test_objects_as_settings(study, tmp_path):
    errors = cc.Uncertainty.from_covariance([[9.0]], ["load.0"])
    cases = {"distribution": ["normal", stats.laplace()], "epsilon": {"loading": 0.01}}
    first = study(nets.congested_ring(), cases, uncertainty=errors, out=tmp_path / "s")
    assert first.cost[1] > first.cost[0]
    pd.testing.assert_frame_equal(cc.read_study(tmp_path / "s"), first)
    cases["distribution"][1] = stats.logistic()
    with pytest.raises(cc.InputError, match="other cases"):
        study(nets.congested_ring(), cases, uncertainty=errors, out=tmp_path / "s")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"cases": {"epsilonn": [0.1]}}, "epsilonn"),
        ({"epsilonn": 0.1}, "epsilonn"),
        ({"cases": {"epsilon": [0.1, 0.9]}}, "0.9"),
        ({"cases": {"epsilon": []}}, "not 0"),
        ({"cases": {"seed": range(10**4), "load_scale": range(10**5)}}, "not 1000000000"),
        ({"cases": {"load_scale": [-1]}}, "load_scale"),
        ({"cases": {"outage": ["line.7"]}}, "line.7"),
        ({"cases": {"time_step": [0]}}, "needs profiles"),
        ({"cases": {"time_step": [5]}, "profiles": _profiles()}, "no such row"),
        ({"cases": "epsilon"}, "must be a dict of lists"),
        ({"profiles": {("load", "p_kw"): pd.DataFrame({0: [1.0]})}}, "no such input column"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({4: [1.0]})}}, "no index 4"),
        ({"record": [("res_gen", "p_kw")]}, "no res_gen.p_kw"),
        ({"record": ["res_gen"]}, "record"),
        ({"samples": -1}, "samples"),
        ({"workers": 2}, "cannot be combined"),
        ({"out": "no/such/folder/file"}, "cannot be written"),
    ],
)
def test_bad_input_is_refused(study, keywords, cause):
    with pytest.raises(cc.InputError, match=cause):
        study(nets.ring(), **keywords)


def test_resumes_a_torn_file_and_repeats_nothing(study, tmp_path):
    file, cases = tmp_path / "study.jsonl", {"epsilon": [0.01, 0.05, 0.1]}
    whole = study(nets.congested_ring(), cases, out=file)
    file.write_bytes(file.read_bytes()[:-30])
    assert sorted(cc.read_study(file).status) == ["pending", "solved", "solved"]
    resumed = study(nets.congested_ring(), cases, out=file)
    assert list(resumed.cost) == list(whole.cost)
    assert (resumed.seconds == whole.seconds).sum() == 2
    assert len(file.read_text().splitlines()) == 4


def test_results_in_the_net_do_not_count_as_a_change(study, tmp_path):
    net = nets.ring()
    first = study(net, out=tmp_path / "s")
    pp.runcc_opf(net)
    pd.testing.assert_frame_equal(study(net, out=tmp_path / "s"), first)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"net": nets.congested_ring}, "net.line"),
        ({"cases": {"epsilon": [0.2]}}, "cases"),
        ({"profiles": {("load", "p_mw"): pd.DataFrame({0: [70.0, 85.001]})}}, "profiles"),
        ({"opf_flow_lim": "S"}, "opf_flow_lim"),
        ({"samples": 10}, "samples"),
    ],
)
def test_changed_inputs_are_refused_their_old_file(study, tmp_path, change, cause):
    given = {"cases": {"epsilon": [0.1]}, "profiles": _profiles(), "out": tmp_path / "s"}
    study(nets.ring(), **given)
    content, changed = given["out"].read_bytes(), given | change
    with pytest.raises(cc.InputError, match=f"other {cause}:"):
        study(changed.pop("net", nets.ring)(), **changed)
    assert given["out"].read_bytes() == content


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: "my notes\n", "not a file that run_study wrote"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "later release"),
        (lambda text: text.replace('{"number"', "{", 1), "line 2 is damaged"),
        (lambda text: text[:-2] + ",}\n", "line 3 is damaged"),
        (lambda text: text.replace('"cost": ', '"cost": "high", "was": '), "edited: .*high"),
    ],
)
def test_foreign_file_is_refused_and_kept(study, tmp_path, edit, cause):
    file, cases = tmp_path / "s", {"epsilon": [0.1, 0.2]}
    study(nets.ring(), cases, out=file)
    file.write_text(text := edit(file.read_text()))
    for opening in (lambda: cc.read_study(file), lambda: study(nets.ring(), cases, out=file)):
        with pytest.raises(cc.InputError, match=cause):
            opening()
    assert file.read_text() == text
