"""cc.dispatched_net, in pandapower's own power flow."""

import pandapower as pp
import pytest

import pandapower_cc as cc
from tests import nets
from tests.net.test_elements import ELEMENTS
from tests.replay import assert_same, assert_same_results, runopp, runpp, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_cc.InputWarning")


def _assert_reproduced(net, ignore=()):
    before, new = snapshot(net), cc.dispatched_net(net)
    assert_same(before, snapshot(net))
    assert "res_cc_risk" not in new
    runpp(new, tolerance_mva=1e-9)
    assert_same_results(net, new, ignore)
    return new


@pytest.mark.parametrize("name", ELEMENTS)
def test_runpp_reproduces_every_element(name):
    net = nets.ring()
    ELEMENTS[name](net)
    pp.runcc_opf(net)
    _assert_reproduced(net, ignore=["res_svc.q_mvar"])


def test_scaled_farm_keeps_its_error():
    net = nets.congested_ring()
    nets.add_gen(net, 2, 0.0, pp.create_sgen, max_p_mw=15.0, scaling=0.5, std_p_percent=20.0)
    pp.runcc_opf(net)
    new = _assert_reproduced(net)
    assert new.sgen[["p_mw", "scaling", "std_p_mw"]].iloc[0].tolist() == pytest.approx([15, 1, 1])
    ours, theirs = (cc.validate(each, 500).limits.rate.max() for each in (net, new))
    assert ours == theirs > 0


def test_dispatch_of_runopp():
    net = nets.bundled("case9")
    runopp(net)
    new = cc.dispatched_net(net)
    runpp(new)
    assert new.res_ext_grid.p_mw[0] == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-2)


def test_unsolved_and_stale_nets_are_refused():
    net = nets.ring()
    with pytest.raises(cc.InputError, match="no dispatch"):
        cc.dispatched_net(net)
    pp.runcc_opf(net)
    net.line["length_km"] *= 2
    with pytest.raises(cc.InputError, match="length_km"):
        cc.dispatched_net(net)
