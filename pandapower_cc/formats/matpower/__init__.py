"""MATPOWER case files as pandapower nets.

`text` cuts a file into statements, `script` and `expression` work out the fields of `mpc`, `case`
checks them, and the other modules each fill some of the net's tables.
"""

import os
import re
import warnings

import pandapower as pp
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.errors import InputWarning
from pandapower_cc.formats.decoding import as_path, in_file, naming
from pandapower_cc.formats.matpower.branches import add_branches
from pandapower_cc.formats.matpower.buses import add_buses, add_loads, add_shunts
from pandapower_cc.formats.matpower.case import Case, make_case
from pandapower_cc.formats.matpower.costs import add_dcline_costs, add_unit_costs
from pandapower_cc.formats.matpower.dclines import add_dclines
from pandapower_cc.formats.matpower.script import read_fields
from pandapower_cc.formats.matpower.text import read_text
from pandapower_cc.formats.matpower.units import add_units
from pandapower_cc.formats.matpower.voltages import settle_pq_bus_voltages

__all__ = ["from_matpower"]

# PGLib states its own model, in which no unit's Q is tied to its P.
_PGLIB = re.compile(r"^\s*function\s+mpc\s*=\s*pglib_opf_", re.MULTILINE)


def from_matpower(path: str | os.PathLike[str]) -> pandapowerNet:
    """Read a MATPOWER case file as a net with the same power flow and the same OPF.

    Unlike pandapower's `from_mpc`, it keeps the side of each tap, the free reference voltage,
    statuses, angle-difference limits and cost offsets, and applies the unit conversions at the
    end of MATPOWER's distribution cases. No text of the file is executed.

    Parameters
    ----------
    path : str or os.PathLike
        A case in MATPOWER's version 2 text format (``.m``), of at most 64 MB.

    Returns
    -------
    pandapowerNet
        A bus's index is its number in the file minus one. The column ``matpower_row`` of branches
        and units is their row in the file, counted from 1.

    Raises
    ------
    InputError
        If the file cannot be read, or holds data or code that would change the OPF and that the
        net cannot carry.

    Warns
    -----
    InputWarning
        Once, with every field that is not read and every cost that is not the file's own.

    Examples
    --------
    >>> net = from_matpower("case118.m")  # doctest: +SKIP
    """
    file = as_path(path)
    with naming(file):
        text = read_text(file)
        case = make_case(read_fields(text), ties_q_of_loads=not _PGLIB.search(text))
        net = _build_net(case, file.stem)
    if case.doubts:
        warnings.warn(InputWarning(in_file(file, case.doubts)), stacklevel=2)
    return net


def _build_net(case: Case, name: str) -> pandapowerNet:
    net = pp.create_empty_network(name=name, sn_mva=case.base_mva)
    add_buses(net, case)
    add_loads(net, case)
    add_shunts(net, case)
    add_branches(net, case)
    add_unit_costs(net, case, add_units(net, case))
    if len(case.dcline):
        add_dcline_costs(net, case, add_dclines(net, case))
    settle_pq_bus_voltages(net, case)
    if (case.branch.in_service & (case.branch.BR_X == 0)).any():
        # runpp would start from a DC power flow, which divides by x.
        pp.set_user_pf_options(net, init="flat")
    return net
