"""Seeded nets as a newcomer makes them: `create_*` with its defaults, and few limits."""

import numpy as np
import pandapower as pp

from tests import nets

_LEVELS = (
    (20.0, "NA2XS2Y 1x185 RM/25 12/20 kV", 1.0),
    (110.0, "243-AL1/39-ST1A 110.0", 10.0),
)
_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_MAKERS = {
    "gen": pp.create_gen,
    "sgen": pp.create_sgen,
    "load": pp.create_load,
    "storage": lambda *given, **more: pp.create_storage(*given, max_e_mwh=10.0, **more),
}


def default_net(seed):
    """Units crowd on two buses. Those with no P limits have the ext_grid's price, or a parabola."""
    rng, net = np.random.default_rng(seed), nets.empty()
    vn_kv, std_type, mw = _LEVELS[rng.integers(2)]
    count = rng.integers(3, 7)
    pp.create_buses(net, count, vn_kv, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 30.0)
    ends = [(rng.integers(bus), bus) for bus in range(1, count)] + [(0, count - 1)] * (seed % 2)
    for start, end in ends:
        km = mw * rng.uniform(0.5, 3)
        pp.create_line(net, start, end, km, std_type, max_loading_percent=100.0)
    for bus in range(1, count):
        pp.create_load(net, bus, mw * rng.uniform(0.2, 1.5), mw * 0.2, controllable=False)
    for bus in rng.choice(rng.choice(count, 2), rng.integers(2, 6)):
        _add_unit(net, rng, bus, mw)
    for et in _MAKERS:  # runopp wants the columns, though they may be empty
        net[et] = net[et].reindex(columns=net[et].columns.union(_LIMITS, sort=False))
    return net


def _add_unit(net, rng, bus, mw):
    et = rng.choice(["gen", "gen", "sgen", "storage", "load"])
    columns = dict.fromkeys(_LIMITS, np.nan)
    for column, sign in (("min_q_mvar", -1), ("max_q_mvar", 1)):
        columns[column] = sign * mw * rng.uniform(0.2, 1) if rng.random() < 0.25 else np.nan
    generates, price, bend = et in ("gen", "sgen"), rng.uniform(10, 50), 0.0
    if rng.random() < 0.6:
        columns |= {"min_p_mw": 0.0, "max_p_mw": mw * rng.uniform(0.5, 2)}
    elif generates and rng.random() < 0.4:
        bend = 5 / mw
    else:
        price, columns["min_p_mw"] = 30.0, rng.choice([0.0, np.nan])
    index = _MAKERS[et](net, bus, 0.3 * mw, controllable=True, **columns)
    pp.create_poly_cost(net, index, et, price if generates else -price, cp2_eur_per_mw2=bend)
