"""Buses, and the loads and shunts that MATPOWER keeps in the bus table."""

import numpy as np
import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.formats.matpower.case import Case
from pandapower_cc.formats.matpower.columns import limit


def add_buses(net: pandapowerNet, case: Case) -> None:
    bus = case.bus
    pp.create_buses(
        net,
        len(bus),
        vn_kv=bus.vn_kv.to_numpy(),
        index=bus["index"].to_numpy(),
        name=bus["name"].to_numpy(),
        zone=bus.ZONE.to_numpy(),
        in_service=bus.in_service.to_numpy(),
        matpower_number=bus.BUS_I.to_numpy(np.int64),
        matpower_vm_pu=bus.VM.to_numpy(),
        matpower_va_degree=bus.VA.to_numpy(),
    )
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = limit(bus.VMIN), limit(bus.VMAX)


def add_loads(net: pandapowerNet, case: Case) -> None:
    bus = case.bus[(case.bus.PD != 0) | (case.bus.QD != 0)]
    if len(bus):
        pp.create_loads(
            net,
            bus["index"].to_numpy(),
            p_mw=bus.PD.to_numpy(),
            q_mvar=bus.QD.to_numpy(),
            in_service=bus.in_service.to_numpy(),
        )
    net.load["controllable"] = False


def add_shunts(net: pandapowerNet, case: Case) -> None:
    bus = case.bus[(case.bus.GS != 0) | (case.bus.BS != 0)]
    if len(bus):
        pp.create_shunts(
            net,
            bus["index"].to_numpy(),
            q_mvar=-bus.BS.to_numpy(),
            p_mw=bus.GS.to_numpy(),
            vn_kv=bus.vn_kv.to_numpy(),
            in_service=bus.in_service.to_numpy(),
        )
