"""The one voltage set point of each bus."""

import copy
import warnings

import numpy as np
import pandapower as pp
from pandapower.auxiliary import LoadflowNotConverged, pandapowerNet

from pandapower_cc.formats.matpower.case import PQ, Case


def set_points(case: Case) -> np.ndarray:
    """By bus position. As in MATPOWER's runpf, the last unit in service on a bus decides."""
    gen = case.gen
    dcline = case.dcline[case.dcline.in_service]
    vm = case.bus.VM.to_numpy(copy=True)
    regulating = gen[case.of_bus("BUS_TYPE", gen["at"]) != PQ]
    last = regulating.sort_values("in_service", kind="stable").drop_duplicates("at", keep="last")
    vm[last["at"]] = last.VG
    vm[dcline.f] = dcline.VF
    vm[dcline.t] = dcline.VT
    return np.where(vm > 0, vm, 1.0)


def settle_pq_bus_voltages(net: pandapowerNet, case: Case) -> None:
    """Give the gens on PQ buses the voltage at which they inject the file's QG.

    MATPOWER's power flow holds their Q, while a gen holds its voltage. If the case has no power
    flow they keep the file's VM, which is only a start for the OPF.
    """
    dcline = case.dcline[case.dcline.in_service]
    regulated = [*net.ext_grid.bus, *case.of_bus("index", np.r_[dcline.f, dcline.t])]
    pq_buses = np.setdiff1d(case.bus["index"][case.bus.BUS_TYPE == PQ], regulated)
    held = net.gen[net.gen.in_service & net.gen.bus.isin(pq_buses)]
    if held.empty:
        return
    trial = copy.deepcopy(net)
    trial.gen.loc[held.index, "in_service"] = False
    q_mvar = case.gen.QG[held.matpower_row].to_numpy()
    pp.create_sgens(trial, held.bus.to_numpy(), held.p_mw.to_numpy(), q_mvar)
    if _solve(trial, case):
        settled = net.gen.bus.isin(held.bus)
        net.gen.loc[settled, "vm_pu"] = trial.res_bus.vm_pu[net.gen.bus[settled]].to_numpy()


def _solve(net: pandapowerNet, case: Case) -> bool:
    """Whether a power flow from the file's voltages converges."""
    start = {"init_vm_pu": set_points(case), "init_va_degree": case.bus.VA.to_numpy()}
    # A diverging power flow warns of overflows and singular matrices.
    with warnings.catch_warnings(action="ignore"):
        try:
            # Compiling with numba takes longer than this one power flow.
            pp.runpp(net, numba=False, **start)
        except LoadflowNotConverged:
            return False
    return True
