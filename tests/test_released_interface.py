"""What version 0.1.0 offered is still there, and what it pickled still opens. Both may only grow.

That version wrote the files named after it: `interface.py`'s description of itself, its pickled
objects, and a study of them that lacks its last case. They are never written again.
"""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import interface, nets

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

STORED = nets.ROOT / "tests" / "stored"
RELEASED = json.loads((STORED / "interface_0.1.0.json").read_text("utf-8"))
# The one default that may differ: None lets the run choose the number of draws.
SUCCESSORS = {"KEYWORD_ONLY nonlinear_samples=None": "KEYWORD_ONLY nonlinear_samples=0"}


def test_names():
    assert set(RELEASED["names"]) <= set(interface.public_objects())
    assert pp.runcc_opf is cc.runcc_opf


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_signature(name):
    released = RELEASED["signatures"][name]
    current = [SUCCESSORS.get(each, each) for each in interface.signatures()[name]]
    assert [each for each in current if each in released] == released
    positional = [each for each in released if each.startswith("POSITIONAL")]
    assert current[: len(positional)] == positional
    added = [each for each in current if each not in released]
    assert all("=" in each or each.startswith("VAR_") for each in added)


@pytest.mark.parametrize("part", ["classes", "flags", "columns"])
def test_nothing_is_missing(part):
    current = getattr(interface, part)()
    assert set(RELEASED[part]) <= set(current)
    missing = {name: set(had) - set(current[name]) for name, had in RELEASED[part].items()}
    assert not {name: lost for name, lost in missing.items() if lost}


@pytest.fixture
def pickled():
    return pickle.loads((STORED / "objects_0.1.0.pickle").read_bytes())


@pytest.fixture
def net():
    return pp.from_json(str(STORED / "net_format_1.json"))


@pytest.mark.filterwarnings("ignore::pandapower_cc.InputWarning")
@pytest.mark.parametrize("run", ["covariance", "shaped"])
def test_pickled_uncertainty_runs(pickled, net, run):
    keywords = pickled["runs"][run]
    assert type(keywords["uncertainty"]) is cc.Uncertainty
    assert keywords["uncertainty"].scaled(2).mean == pytest.approx(2 * keywords["uncertainty"].mean)
    pp.runcc_opf(net, nonlinear_samples=0, **keywords)
    assert net.res_cost == pytest.approx(pickled["costs"][run], rel=1e-4)


@pytest.mark.filterwarnings("ignore::pandapower_cc.InputWarning")
def test_pickled_history_runs_like_a_new_one(pickled, net):
    """It costs more than it did, since margins are now widened for a short history."""
    keywords = pickled["runs"]["history"] | {"nonlinear_samples": 0}
    pp.runcc_opf(net, **keywords)
    cost, old = net.res_cost, keywords["uncertainty"]
    new = cc.Uncertainty.from_samples(old.history, labels=old.labels)
    pp.runcc_opf(net, **keywords | {"uncertainty": new})
    assert cost == pytest.approx(net.res_cost, rel=1e-9)
    assert cost > pickled["costs"]["history"]


def test_study_of_pickled_uncertainties_resumes(pickled, net, tmp_path):
    file = tmp_path / "study.jsonl"
    file.write_bytes((STORED / "study_uncertainty_0.1.0.jsonl").read_bytes())
    before = cc.read_study(file)
    assert list(before.status) == ["solved", "solved", "pending"]
    with ThreadPoolExecutor(1) as pool:
        resumed = cc.run_study(net, list(pickled["runs"].values()), out=file, executor=pool)
    assert list(resumed.status) == ["solved"] * 3
    assert list(resumed.seconds[:2]) == list(before.seconds[:2])


def test_pickled_validation_goes_into_a_report(pickled, net):
    validation = pickled["validation"]
    assert type(validation) is cc.Validation
    assert repr(validation).startswith("400 draws")
    pp.runcc_opf(net, nonlinear_samples=0, **pickled["runs"]["covariance"])
    assert cc.report(net, validation=validation) != cc.report(net)


def test_pickled_convergence_bound(pickled, net):
    bound = pickled["bound"]
    assert type(bound) is cc.ConvergenceBound
    assert "contraction=" in repr(bound)
    assert bound.k_gamma == pytest.approx(cc.convergence_bound(net).k_gamma, rel=1e-4)


def test_pickled_errors(pickled):
    errors = pickled["errors"]
    kinds = {
        "input": cc.InputError,
        "keyword": TypeError,
        "backend": cc.BackendUnavailable,
        "conflict": cc.CCOPFNotConverged,
        "shortfall": cc.ShortfallWarning,
    }
    for name, kind in kinds.items():
        assert isinstance(errors[name], kind)
        assert str(errors[name]) == pickled["messages"][name]
    fault = errors["input"].faults[0]
    assert (fault.table, fault.index, fault.column, fault.value) == (None, None, "epsilon", 2)
    assert "max_p_mw" in set(errors["conflict"].limits.limit)
