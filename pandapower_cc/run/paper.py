"""The settings of Brust and Anitescu's experiments, as keywords of `runcc_opf`."""

from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_cc.net.uncertainty import Uncertainty

_LARGEST_WITHOUT_FLOW_MARGINS = 30


def paper_settings(net: pandapowerNet) -> dict[str, Any]:
    """The keywords that reproduce section IV of the paper on `net`.

    Independent errors of 1/N p.u. of `net.sn_mva` act on P and Q of all N buses. The reference
    unit balances with no margin on its P. Flows are apparent powers; their margins are scaled
    by γ_g = 1/N_L², and are off up to 30 buses, as in Table III.

    Examples
    --------
    >>> pp.runcc_opf(net, **cc.paper_settings(net))  # doctest: +SKIP
    """
    buses = net.bus.index[net.bus["in_service"].astype(bool)]
    units = [
        net[name].loc[net[name]["in_service"].astype(bool), "bus"] for name in ("gen", "ext_grid")
    ]
    n_load_bus = max(len(buses.difference(np.concatenate(units))), 1)
    labels = tuple(f"bus.{bus}{part}" for part in ("", ".q_mvar") for bus in buses)
    std = np.full(len(labels), net.sn_mva / len(buses))
    flows = 0.2 if len(buses) > _LARGEST_WITHOUT_FLOW_MARGINS else 0.5
    power = 1e-3 * net.sn_mva
    return {
        "epsilon": {"vm": 0.1, "va": 0.1, "p": 0.5, "q": 0.1, "loading": flows},
        "uncertainty": Uncertainty(labels, np.zeros(len(labels)), std, np.zeros((len(labels), 0))),
        "opf_flow_lim": "S",
        "gamma_g": 1 / n_load_bus**2,
        "tolerance": {
            "vm": 1e-5,
            "va": float(np.degrees(1e-5)),
            "p": power,
            "q": power,
            "loading": 0.1,
        },
        "max_iteration": 50,
        "acceleration": False,
        "nonlinear_samples": 0,
    }
