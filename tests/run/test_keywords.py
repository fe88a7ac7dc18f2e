"""The keywords of runopp and runpp."""

import inspect

import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets


def _cost(net=None, **keywords):
    net = nets.congested_ring() if net is None else net
    pp.runcc_opf(net, nonlinear_samples=0, **keywords)
    return net.res_cost


@pytest.mark.parametrize("function", [pp.runopp, pp.runpp])
def test_defaults_change_nothing(function):
    parameters = inspect.signature(function).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    defaults.pop("distributed_slack", None)
    others = {"init": "pf", "numba": False, "tdpf_update_r_theta": True}
    assert _cost(**defaults | others) == _cost()


def test_keywords_with_a_meaning_here(capfd):
    assert _cost(OPF_FLOW_LIM=0) == _cost(opf_flow_lim="S") != _cost(OPF_FLOW_LIM=2)
    _cost(verbose=True)
    assert "EXIT: Optimal" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"trafo_model": "pi"}, r"pp\.set_user_pf_options\(net, trafo_model='pi'\)"),
        ({"enforce_p_lims": True}, "enforce_p_lims = True: dispatched units"),
        ({"distributed_slack": False}, "slack_weight"),
        ({"PDIPM_GRADTOL": 1e-4}, "solver_tolerance"),
        ({"OPF_FLOW_LIM": 1}, "opf_flow_lim"),
        ({"OPF_FLOW_LIM": 2, "opf_flow_lim": "S"}, "opf_flow_lim"),
        ({"inert": 1}, "unknown keyword$"),
        ({"trafo_modle": "t"}, "did you mean trafo_model"),
    ],
)
def test_refusals_say_what_to_do(keywords, advice):
    with pytest.raises(cc.InputError, match=advice):
        _cost(**keywords)


def test_model_option_must_be_the_nets():
    net = nets.congested_ring()
    pp.set_user_pf_options(net, calculate_voltage_angles=False)
    _cost(net, calculate_voltage_angles=False)
    with pytest.raises(cc.InputError, match="set_user_pf_options"):
        _cost(net, calculate_voltage_angles=True)
