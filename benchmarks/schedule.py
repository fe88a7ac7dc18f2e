"""Schedules against separate runs, their growth with the steps, and a day on SimBench.

python -m benchmarks.schedule [--only separate growth simbench hosting]
"""

import argparse
import logging
import warnings
from functools import partial

import pandapower as pp
import simbench

import pandapower_cc as cc
from benchmarks.speed import SHARED, header, in_new_process, median, peak_mb, row
from pandapower_cc.net.profiles import net_at
from tests import nets
from tests.days import add_battery, day

WINDY_DAY = slice(224 * 96, 225 * 96)
"""12 August, in quarter hours."""


def _grid(name):
    net = nets.matpower(name)
    net.gen["max_ramp_mw_per_h"] = 0.2 * net.gen.max_p_mw
    return add_battery(net, net.load.bus[net.load.p_mw.idxmax()], 300.0, 1200.0)


def _against_separate(name) -> list:
    net = _grid(name)
    profiles = day(net)
    alone = median(
        lambda: [cc.runcc_opf(net_at(net, profiles, at), **SHARED) for at in range(24)], 1
    )
    together = median(partial(cc.run_schedule, net, profiles, **SHARED), 1)
    return [name, alone, together, together / alone, peak_mb()]


def separate() -> None:
    header("24 steps", "Separate runs s", "Schedule s", "Ratio", "Peak MB")
    for name in ("case118", "case1354pegase"):
        row(*in_new_process(_against_separate, name))


def _long(steps, horizon) -> list:
    net = _grid("case118")
    before = peak_mb()
    seconds = median(partial(cc.run_schedule, net, day(net, steps), horizon=horizon, **SHARED), 1)
    return [steps, horizon or "none", seconds, seconds / steps, peak_mb() - before]


def growth() -> None:
    header("Steps of case118", "Horizon", "Seconds", "Per step", "Added MB")
    for steps, horizon in ((24, None), (96, None), (240, None), (96, 24), (240, 24)):
        row(*in_new_process(_long, steps, horizon))


def rural_grid(storage: bool):
    """Scenario 2 within ±5.5 %, with 10 % errors on wind and PV, which may be capped."""
    net = simbench.get_simbench_net("1-MV-rural--2-sw")
    year = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    profiles = {
        key: frame.iloc[WINDY_DAY].copy() for key, frame in year.items() if key[0] != "storage"
    }
    profiles["sgen", "max_p_mw"] = profiles["sgen", "p_mw"]
    del net["profiles"]
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.945, 1.055
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    units = {"controllable": True, "min_q_mvar": 0.0, "max_q_mvar": 0.0}
    net.sgen = net.sgen.assign(min_p_mw=0.0, std_p_percent=10.0, **units)
    power = net.storage.p_mw.abs()
    net.storage = net.storage.assign(in_service=storage, min_p_mw=-power, max_p_mw=power, **units)
    net.storage[["charge_efficiency_percent", "discharge_efficiency_percent"]] = 95.0
    pp.create_poly_costs(net, net.ext_grid.index, "ext_grid", 50.0)
    return net, profiles


def _rural_day(storage) -> list:
    net, profiles = rural_grid(storage)
    found = []
    run = partial(cc.run_schedule, net, profiles, 0.25, curtailment="cap", correlation=0.5)
    seconds = median(lambda: found.append(run()), 1)
    curtailed = found[0].summary.expected_curtailment_mw.sum() / 4
    return [net.storage.in_service.sum(), curtailed, found[0].guarantee_met, seconds, peak_mb()]


def rural_day() -> None:
    header("Storages", "Curtailed MWh", "Met", "Seconds", "Peak MB")
    for storage in (False, True):
        row(*in_new_process(_rural_day, storage))


def hosting() -> None:
    net = simbench.get_simbench_net("1-MV-rural--0-sw")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    one = median(partial(cc.runcc_opf, net, std_percent=5), 5)
    header("Workers", "Buses", "One run s", "All buses s", "Per bus, in runs")
    for workers in (1, 2):
        sizes = partial(
            cc.hosting_capacity, net, net.bus.index, 70, 10, workers=workers, std_percent=5
        )
        seconds = median(sizes, 1)
        row(workers, len(net.bus), one, seconds, seconds / len(net.bus) / one)


def main() -> None:
    parts = {"separate": separate, "growth": growth, "simbench": rural_day, "hosting": hosting}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    main()
