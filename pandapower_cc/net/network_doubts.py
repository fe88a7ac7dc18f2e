"""What is modelled as it stands, but is probably not the grid that was meant."""

from collections.abc import Iterator

from pandapower_cc.errors import Fault
from pandapower_cc.net.case import Case
from pandapower_cc.net.network import Network
from pandapower_cc.net.schema import ASYMMETRIC
from pandapower_cc.net.tables import Table, active_power


def network_doubts(case: Case) -> Iterator[Fault]:
    for name in ("load", "asymmetric_load"):
        yield from _unsupplied_load(case.network, case.network.tables[name])
    if case.settings.std_percent:
        yield from _phases_without_errors(case.network)


def _unsupplied_load(network: Network, load: Table) -> Iterator[Fault]:
    bus = network.tables["bus"]
    switched_on = load.in_service & bus.in_service[bus.positions(load["bus"])]
    cut_off = switched_on & (network.bus_of(load) < 0)
    if cut_off.any():
        yield Fault(
            f"{active_power(load)[cut_off].sum():g} MW of load is unsupplied, "
            f"with no path to a reference bus: {load.listed(cut_off)}"
        )


def _phases_without_errors(network: Network) -> Iterator[Fault]:
    for table in (network.tables[name] for name in ASYMMETRIC):
        certain = (network.bus_of(table) >= 0) & (active_power(table) != 0)
        if certain.any():
            yield Fault(
                f"std_percent gives no forecast error to {table.listed(certain)}; "
                "to give one, add a load with p_mw=0 and a std_p_mw at the same bus"
            )
