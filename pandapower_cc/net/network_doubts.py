"""What is modelled as it stands, but is probably not the grid that was meant."""

from collections.abc import Iterator

from pandapower_cc.errors import Fault
from pandapower_cc.net.case import Case
from pandapower_cc.net.network import Network

_MOST_LISTED = 10


def network_doubts(case: Case) -> Iterator[Fault]:
    yield from _unsupplied_load(case.network)


def _unsupplied_load(network: Network) -> Iterator[Fault]:
    load, bus = network.tables["load"], network.tables["bus"]
    switched_on = load.in_service & bus.in_service[bus.positions(load["bus"])]
    cut_off = switched_on & (network.bus_of(load) < 0)
    if cut_off.any():
        total = (load["p_mw"] * load["scaling"])[cut_off].sum()
        listed = ", ".join(map(str, load.index[cut_off][:_MOST_LISTED]))
        more = ", ..." if cut_off.sum() > _MOST_LISTED else ""
        yield Fault(
            f"{total:g} MW of load is unsupplied, with no path to a reference bus: "
            f"load {listed}{more}"
        )
