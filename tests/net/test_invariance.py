"""Random small nets: each replays, and how it is written down changes nothing."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import reindex_buses, reindex_elements

from pandapower_cc.net.schema import SCHEMA, UNSUPPORTED
from tests import nets
from tests.replay import assert_replays, assert_same_results

pytestmark = pytest.mark.filterwarnings("ignore::pandapower_cc.ShortfallWarning")
TABLES = ("bus", "line", "trafo", "load", "sgen", "gen", "ext_grid", "shunt", "switch", "poly_cost")


def random_net(seed):
    rng, net = np.random.default_rng(seed), nets.empty()
    size = int(rng.integers(4, 9))
    for bus in range(size):
        nets.add_bus(net)
        if bus:
            nets.add_line(
                net,
                int(rng.integers(bus)),
                bus,
                rng.uniform(5, 30),
                max_i_ka=rng.uniform(0.15, 0.4),
            )
    for _ in range(2):
        ends = rng.choice(size, 2, replace=False)
        line = nets.add_line(net, *ends, rng.uniform(5, 30), in_service=rng.random() < 0.8)
        pp.create_switch(net, ends[0], line, "l", closed=rng.random() < 0.7)
    low, fused = nets.add_bus(net, 20.0, min_vm_pu=0.9), nets.add_bus(net)
    nets.add_trafo(net, int(rng.integers(size)), low, shift_degree=rng.choice([0.0, 150.0]))
    pp.create_switch(net, size - 1, fused, "b")
    pp.create_shunt(net, int(rng.integers(size)), rng.uniform(-3, 3))
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, 1.02, min_p_mw=0.0), "ext_grid", 10.0)
    for bus in range(1, size + 2):
        power = rng.uniform(3, 12)
        pp.create_load(
            net,
            bus,
            power,
            0.2 * power,
            scaling=rng.uniform(0.8, 1.2),
            std_p_percent=rng.uniform(2, 8),
        )
    for bus in rng.choice(np.arange(1, size), 3, replace=False):
        nets.add_gen(
            net, bus, rng.uniform(8, 30), slack_weight=rng.random(), max_p_mw=rng.uniform(30, 60)
        )
    nets.add_gen(net, low, 12.0, pp.create_sgen, max_p_mw=8.0, min_q_mvar=-2.0, max_q_mvar=2.0)
    net.poly_cost["cp2_eur_per_mw2"] = rng.uniform(0.02, 0.2, len(net.poly_cost))
    for name in TABLES[:-1]:
        net[name]["name"] = [f"{name} {index}" for index in net[name].index]
    return net


def _relabelled(net, rng):
    def lookup(table):
        return dict(
            zip(table.index, rng.choice(500, len(table), replace=False).tolist(), strict=True)
        )

    reindex_buses(net, lookup(net.bus))
    for name in TABLES[1:-1]:
        reindex_elements(net, name, lookup=lookup(net[name]))


def _reordered(net, rng):
    for name in TABLES:
        net[name] = net[name].sample(frac=1, random_state=rng)


def _rebased(net, rng):
    net.sn_mva = 10.0 ** rng.choice([-2, 2, 4])


def _retyped(net, rng):
    for name in TABLES:
        net[name] = net[name].astype(object) if rng.random() < 0.5 else net[name].convert_dtypes()


def _by_name(net):
    tables = {}
    for name in ("bus", "line", "gen", "ext_grid"):
        both = pd.concat([net[f"res_{name}"], net[f"res_{name}_cc"]], axis=1)
        tables[name] = both.set_index(net[name].name.astype(str)).sort_index()
    return tables


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("seed", range(12))
def test_replays_and_does_not_depend_on_notation(seed):
    given = random_net(seed)
    net = copy.deepcopy(given)
    pp.runcc_opf(net)
    assert_replays(net)
    for change in (_relabelled, _reordered, _rebased, _retyped):
        other = copy.deepcopy(given)
        change(other, np.random.default_rng(seed))
        pp.runcc_opf(other)
        assert other.res_cost == pytest.approx(net.res_cost, rel=1e-8)
        assert len(other.res_cc_iterations) == len(net.res_cc_iterations)
        for ours, theirs in zip(_by_name(net).values(), _by_name(other).values(), strict=True):
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("dtype", [float, object, None])
def test_empty_tables_may_have_any_type(dtype):
    """Dropping the rows with a missing bus, as a CGMES import needs, leaves columns of floats."""
    net = nets.ring()
    pp.create_load(net, nets.add_bus(net), 1.0)
    pp.create_switch(net, net.bus.index[1], net.bus.index[-1], "b")
    without_switch = nets.ring()
    for given in (net, without_switch):
        retyped = copy.deepcopy(given)
        for name in {*SCHEMA, *UNSUPPORTED} & set(given):
            if not len(given[name]):
                retyped[name] = given[name].astype(dtype) if dtype else pd.DataFrame()
        pp.runcc_opf(given)
        pp.runcc_opf(retyped)
        assert_replays(given)
        assert_same_results(retyped, given)
