"""What runcc_opf accepts, validate accepts, and the reverse."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pandapower_cc as cc
from pandapower_cc.net.schema import ZIP_COLUMNS
from pandapower_cc.results.solved import current_summary
from tests import nets
from tests.net.test_elements import ELEMENTS
from tests.replay import assert_deviations, dispatched, runpp

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning",
    "ignore::DeprecationWarning",
    "ignore::pandapower_cc.InputWarning",
    "ignore::pandapower_cc.ShortfallWarning",
)

_ZIP = {ZIP_COLUMNS[0]: 40.0, ZIP_COLUMNS[-1]: 30.0}


def _one_of_each(net, bus, **columns):
    other = nets.add_bus(net)
    pp.create_load(net, bus, 5.0, 1.0, std_p_mw=1.0, **columns)
    pp.create_load(net, bus, 2.0, 1.0, **_ZIP, **columns)
    pp.create_sgen(net, bus, 2.0, 1.0, std_q_mvar=0.5, **columns)
    pp.create_storage(net, bus, 1.0, 5.0, **columns)
    pp.create_motor(net, bus, 1.0, 0.9, **columns)
    pp.create_shunt(net, bus, 1.0, **columns)
    pp.create_ward(net, bus, 1.0, 1.0, 1.0, 1.0, **columns)
    pp.create_xward(net, bus, 1.0, 1.0, 1.0, 1.0, 1.0, 9.0, 1.0, **columns)
    for create in (pp.create_gen, pp.create_sgen, pp.create_load):
        nets.add_gen(net, bus, 1.0, create, **columns)
    nets.add_line(net, bus, other, **columns)
    pp.create_impedance(net, bus, other, 0.01, 0.05, 10.0, **columns)
    low = [nets.add_bus(net, kv) for kv in (20.0, 10.0)]
    nets.add_trafo(net, bus, low[0], **columns)
    pp.create_transformer3w(net, bus, *low, "63/25/38 MVA 110/20/10 kV", **columns)


def _behind_an_open_switch(net):
    bus = nets.add_bus(net)
    pp.create_switch(net, 2, nets.add_line(net, 2, bus), "l", closed=False)
    _one_of_each(net, bus)


def _fused_with_a_dead_bus(net):
    dead = nets.add_bus(net, in_service=False)
    pp.create_switch(net, 2, dead, "b")
    pp.create_load(net, dead, 3.0, **_ZIP)


def _zip_loads_on_one_bus(net):
    pp.create_load(net, 2, 5.0, 2.0, scaling=0.5, **_ZIP)
    pp.create_load(net, 1, -5.0, 2.0, **{ZIP_COLUMNS[1]: 100.0})
    pp.create_sgen(net, 2, 3.0, 1.0)


def _blank_cells(net):
    net.load["scaling"], net.load["controllable"] = np.nan, None
    pp.create_load(net, 1, np.nan, np.nan, in_service=False)
    net.gen["in_service"] = None


def _retyped(convert):
    def change(net):
        _zip_loads_on_one_bus(net)
        for name in ("bus", "line", "load", "sgen", "gen", "ext_grid", "poly_cost"):
            net[name] = convert(net[name])

    return change


def _as_text(table):
    return table.astype(dict.fromkeys(table.select_dtypes(bool), str))


def _single_precision(table):
    return table.astype(dict.fromkeys(table.select_dtypes(float), "float32"))


def _gapped(net):
    pp.toolbox.reindex_buses(net, {0: 70, 1: 3, 2: 11})
    net.load.index = [9]


def _dead_dcline(net):
    pp.create_dcline(net, 1, nets.add_bus(net, in_service=False), 5.0, 1.0, 0.0, 1.0, 1.0)


ODD = {
    "dead bus": lambda net: _one_of_each(net, nets.add_bus(net, in_service=False)),
    "isolated bus": lambda net: _one_of_each(net, nets.add_bus(net)),
    "out of service": lambda net: _one_of_each(net, 2, in_service=False),
    "behind an open switch": _behind_an_open_switch,
    "fused with a dead bus": _fused_with_a_dead_bus,
    "lone ext_grid": lambda net: pp.create_ext_grid(net, nets.add_bus(net)),
    "dead ext_grid": lambda net: pp.create_ext_grid(net, nets.add_bus(net, in_service=False)),
    "dcline to a dead bus": _dead_dcline,
    "ZIP loads on one bus": _zip_loads_on_one_bus,
    "ZIP switched off": lambda net: (
        _zip_loads_on_one_bus(net),
        pp.set_user_pf_options(net, voltage_depend_loads=False),
    ),
    "sgen beyond its unused limits": lambda net: pp.create_sgen(
        net, 2, 5.0, 2.0, max_p_mw=1.0, max_q_mvar=0.0, controllable=False
    ),
    "no errors": lambda net: net.load.update({"std_p_percent": [0.0]}),
    "blank cells": _blank_cells,
    "objects": _retyped(lambda table: table.astype(object)),
    "nullable types": _retyped(pd.DataFrame.convert_dtypes),
    "flags as text": _retyped(_as_text),
    "single precision": _retyped(_single_precision),
    "gapped indices": _gapped,
}
NETS = ELEMENTS | ODD


@pytest.mark.parametrize("kind", NETS)
def test_solved_net_is_validated_at_its_own_dispatch(kind, caplog):
    net = nets.ring()
    NETS[kind](net)
    pp.runcc_opf(net, nonlinear_samples=0)
    current_summary(net)
    no_error = pd.DataFrame({f"load.{net.load.index[0]}": [0.0]})
    seen = cc.validate(net, no_error).limits.merge(net.res_cc_risk, on=["et", "element", "limit"])
    assert len(seen) == len(net.res_cc_risk)
    np.testing.assert_allclose(seen["worst_value"], seen["value"], atol=1e-4)
    assert "pandapower_cc" not in caplog.text


@pytest.mark.parametrize("kind", ["dead bus", "isolated bus", "ZIP loads on one bus"])
def test_dispatch_of_runpp_is_validated(kind):
    net = nets.ring()
    ODD[kind](net)
    pp.runcc_opf(net, nonlinear_samples=0)
    replayed = dispatched(net)
    replayed.load.fillna({"p_mw": 0.0, "q_mvar": 0.0}, inplace=True)
    runpp(replayed)
    ours, theirs = (cc.validate(each, 50).limits for each in (net, replayed))
    assert theirs["rate"].max() == ours["rate"].max()


@pytest.mark.parametrize(
    ("row", "column", "value"), [(0, "q_mvar", 25.0), (1, "p_mw", 6.0), (3, "in_service", True)]
)
def test_load_that_changed_after_runpp_is_refused(row, column, value):
    net = nets.ring()
    _zip_loads_on_one_bus(net)
    pp.create_load(net, 1, 4.0, in_service=False)
    runpp(net)
    net.load.loc[row, column] = value
    with pytest.raises(cc.InputError, match=f"load {row}, .* differs from the results"):
        cc.validate(net, 5)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda net: net.load.update({"std_p_percent": [-1.0]}),
        lambda net: net.bus.update({"min_vm_pu": [1.2]}),
        lambda net: net.ext_grid.update({"slack_weight": [0.0]}),
    ],
)
def test_both_refuse_with_the_same_words(spoil):
    net = nets.ring()
    runpp(net)
    spoil(net)
    with pytest.raises(cc.InputError) as by_run:
        pp.runcc_opf(net)
    with pytest.raises(cc.InputError) as by_validate:
        cc.validate(net, 5)
    assert str(by_validate.value) == str(by_run.value)


@pytest.mark.parametrize("create", [pp.create_sgen, pp.create_load])
def test_unused_set_points_change_neither_margins_nor_dispatch(create):
    def solved(p_mw, q_mvar):
        net = nets.congested_ring()
        nets.add_gen(net, 2, -1.0, create, p_mw=p_mw, q_mvar=q_mvar, max_p_mw=5.0, std_p_mw=2.0)
        pp.runcc_opf(net, nonlinear_samples=0)
        return net

    plain, *others = (solved(*each) for each in ((5.0, 0.0), (5.0, -3.0), (0.01, 2.0)))
    for net in others:
        for name in ("res_bus_cc", "res_gen", "res_line_cc"):
            pd.testing.assert_frame_equal(net[name], plain[name], atol=1e-4)
    assert_deviations(others[0])
