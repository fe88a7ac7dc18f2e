"""An OPF in PowerModels' data format, in true per unit.

It is written from the arrays that Γ is computed from, not by pandapower's export, which
scales shunts and iron losses wrongly and revives loads that are switched off.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.equations import Flows
from pandapower_cc.model.grid import Grid
from pandapower_cc.model.limits import VM_GUARD, Bounds
from pandapower_cc.model.problem import Opf, Point
from pandapower_cc.solvers.interface import SolverOptions

_NO_BOUND = 1e20
"""JuMP refuses an infinite bound; IPOPT takes this one for infinite."""

Components = dict[str, dict[str, Any]]


def obstacles(opf: Opf) -> Iterator[str]:
    """What this OPF has that PowerModels' cannot express."""
    forward, backward = np.abs(np.split(opf.grid.y_mutual, 2))
    if not np.allclose(forward, backward, rtol=1e-10, atol=0):
        yield "an impedance whose series part differs by direction (rft_pu, xft_pu, rtf_pu, xtf_pu)"
    if opf.grid.voltage_dependent.any():
        yield "voltage-dependent loads (const_z_* and const_i_* in net.load)"
    if len(opf.units.links.loss):
        yield "a dcline"
    if len(opf.capability):
        yield "max_s_mva or a capability curve"
    if opf.costs.priced[len(opf.units) :].any():
        yield "costs on reactive power"
    if opf.costs.segments.n_curve and opf.costs.quadratic.any():
        yield "piecewise-linear costs (pwl_cost) beside quadratic ones"


def reference_angles(opf: Opf) -> Floats:
    """Per bus, the angle of its island's reference, which PowerModels takes for zero."""
    return opf.own_bounds.lower[opf.grid.reference][opf.grid.island]


def network_data(
    opf: Opf, bounds: Bounds, ratings: Floats, start: Point, options: SolverOptions
) -> dict[str, Any]:
    """The content of PandaModels' input file. `ratings` holds one flow limit per branch."""
    grid = opf.grid
    loops = np.tile(grid.near[: grid.n_branch] == grid.far[: grid.n_branch], 2)
    shunt = grid.shunt.copy()  # PowerModels cannot index a branch from a bus to itself
    np.add.at(shunt, grid.near[loops], (grid.y_self + grid.y_mutual)[loops])
    branches = [*_branches(opf, bounds, ratings, start), *_angle_ties(opf, bounds)]
    return {
        **{"name": "pandapower_cc", "baseMVA": float(grid.base_mva), "per_unit": True},
        "bus": _numbered(_buses(opf, bounds, start)),
        "gen": _numbered(_gens(opf, bounds, start)),
        "branch": _numbered(branches),
        "load": _numbered(_at_buses(grid.demand, "load_bus", "pd", "qd")),
        "shunt": _numbered(_at_buses(shunt, "shunt_bus", "gs", "bs")),
        **{"dcline": {}, "storage": {}, "switch": {}},
        **_options(options),
    }


def _options(options: SolverOptions) -> dict[str, Any]:
    seconds = _NO_BOUND if options.time_limit is None else float(options.time_limit)
    return {
        **{"pm_model": "ACPPowerModel", "ac": True},
        **{"pm_solver": "ipopt", "pm_nl_solver": "ipopt", "pm_mip_solver": "cbc"},
        **dict.fromkeys(("pm_time_limit", "pm_nl_time_limit", "pm_mip_time_limit"), seconds),
        "pm_tol": float(options.tolerance),
        "pm_log_level": int(options.log_level),
        "silence": bool(options.log_level == 0),
        # The correction would clip angle limits to ±60° and reverse antiparallel branches.
        "correct_pm_network_data": False,
    }


def _rows(**columns: Any) -> list[dict[str, Any]]:
    """One dict of plain Python values per row. Scalars stand in every row."""
    lists = (column.tolist() for column in np.broadcast_arrays(*columns.values()))
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def _numbered(rows: list[dict[str, Any]]) -> Components:
    """Keyed as PowerModels keys its components: by their index from 1, as text."""
    return {str(index): {"index": index, **row} for index, row in enumerate(rows, start=1)}


def _finite(values: Floats) -> Floats:
    return np.clip(values, -_NO_BOUND, _NO_BOUND)


def _at_buses(values: Floats, bus: str, real: str, imaginary: str) -> list[dict[str, Any]]:
    """A load or shunt for each bus whose complex value is not 0, under these field names."""
    at = np.flatnonzero(values)
    return _rows(**{bus: at + 1, real: values.real[at], imaginary: values.imag[at]}, status=1)


def _buses(opf: Opf, bounds: Bounds, start: Point) -> list[dict[str, Any]]:
    bus_type = np.where(opf.regulated, 2, 1)
    bus_type[opf.grid.reference] = 3
    lower, upper = bounds.lower[opf.layout.vm], bounds.upper[opf.layout.vm]
    va = start.va - reference_angles(opf)
    return _rows(
        bus_i=np.arange(opf.grid.n_bus) + 1,
        bus_type=bus_type,
        vmin=np.where(np.isinf(lower), VM_GUARD[0], lower),
        vmax=np.where(np.isinf(upper), VM_GUARD[1], upper),
        **{"vm": start.vm, "vm_start": start.vm, "va": va, "va_start": va},
    )


def _gens(opf: Opf, bounds: Bounds, start: Point) -> list[dict[str, Any]]:
    at = opf.layout
    gens = _rows(
        gen_bus=opf.units.bus + 1,
        gen_status=1,
        **{"pmin": _finite(bounds.lower[at.p]), "pmax": _finite(bounds.upper[at.p])},
        **{"qmin": _finite(bounds.lower[at.q]), "qmax": _finite(bounds.upper[at.q])},
        **{"pg": start.p, "pg_start": start.p, "qg": start.q, "qg_start": start.q},
    )
    reach = _beyond_all_power(opf, bounds)
    for unit, gen in enumerate(gens):
        if opf.costs.segments.n_curve:
            # PowerModels wants all costs of one model, and a finite range for a piecewise one.
            gen |= {"pmin": max(gen["pmin"], -reach), "pmax": min(gen["pmax"], reach)}
            points = _cost_points(opf, unit, gen["pmin"], gen["pmax"])
            gen |= {"model": 1, "ncost": len(points), "cost": points.ravel().tolist()}
        else:
            cost = [float(opf.costs.quadratic[unit]), float(opf.costs.linear[unit]), 0.0]
            gen |= {"model": 2, "ncost": 3, "cost": cost}
    return gens


def _beyond_all_power(opf: Opf, bounds: Bounds) -> float:
    """A stand-in for no limit on P, in p.u.: ten times all P limits, demand and shunts."""
    at = opf.layout.p
    grid = opf.grid
    powers = np.r_[bounds.lower[at], bounds.upper[at], grid.demand.real, grid.shunt.real]
    return 10 * float(np.abs(powers[np.isfinite(powers)]).sum()) + 1


def _cost_points(opf: Opf, unit: int, lower: float, upper: float) -> Floats:
    """(P, cost) at the corners of the unit's whole cost, from just outside its range."""
    segments = opf.costs.segments
    mine = segments.power == unit
    slope = segments.slope[mine]
    intercept = segments.intercept[mine]
    curve = segments.curve[mine]
    bends = (np.diff(curve) == 0) & (np.diff(slope) > 0)
    corners = -np.diff(intercept)[bends] / np.diff(slope)[bends]
    p = np.unique(np.r_[lower - 0.01, corners[(corners > lower) & (corners < upper)], upper + 0.01])
    lines = np.outer(slope, p) + intercept[:, None]
    heights = (lines[curve == each].max(axis=0) for each in set(curve))
    cost = sum(heights, opf.costs.linear[unit] * p)
    return np.column_stack([p, cost])


def _branches(opf: Opf, bounds: Bounds, ratings: Floats, start: Point) -> list[dict[str, Any]]:
    grid = opf.grid
    at = opf.layout
    flow_from, flow_to = np.split(Flows(grid, start.va, start.vm).value, 2)
    branches = _rows(
        **{"f_bus": grid.near[: grid.n_branch] + 1, "t_bus": grid.far[: grid.n_branch] + 1},
        **_pi_model(grid),
        angmin=_finite(bounds.lower[at.va_diff]),
        angmax=_finite(bounds.upper[at.va_diff]),
        **{"pf_start": flow_from.real, "qf_start": flow_from.imag},
        **{"pt_start": flow_to.real, "qt_start": flow_to.imag},
    )
    # The key selects the model. An unlimited branch has none, since 0 would mean no flow.
    key = "c_rating_a" if opf.limit_current else "rate_a"
    for index in np.flatnonzero(np.isfinite(ratings)):
        branches[index][key] = float(ratings[index])
    return [branch for branch in branches if branch["f_bus"] != branch["t_bus"]]


def _pi_model(grid: Grid) -> dict[str, Any]:
    """With tap 1 the two shunts absorb the ratio, which is exact for any reciprocal two-port."""
    series = -grid.y_mutual[grid.n_branch :] * np.exp(1j * grid.shift)
    at_from, at_to = (own - series for own in np.split(grid.y_self, 2))
    return {
        **{"br_r": (1 / series).real, "br_x": (1 / series).imag, "br_status": 1},
        **{"g_fr": at_from.real, "b_fr": at_from.imag, "g_to": at_to.real, "b_to": at_to.imag},
        **{"tap": 1.0, "shift": grid.shift, "transformer": grid.shift != 0},
    }


def _angle_ties(opf: Opf, bounds: Bounds) -> list[dict[str, Any]]:
    """A bus has no angle limits in PowerModels, but a branch of zero admittance can carry them."""
    grid = opf.grid
    offset = reference_angles(opf)
    lower, upper = bounds.lower[opf.layout.va] - offset, bounds.upper[opf.layout.va] - offset
    bounded = np.isfinite(lower) | np.isfinite(upper)
    bounded[grid.reference] = False
    bus = np.flatnonzero(bounded)
    return _rows(
        **{"f_bus": bus + 1, "t_bus": grid.reference[grid.island[bus]] + 1},
        **dict.fromkeys(("br_r", "br_x", "g_fr", "b_fr", "g_to", "b_to", "shift"), 0.0),
        **{"tap": 1.0, "br_status": 1, "transformer": False},
        **{"angmin": _finite(lower[bus]), "angmax": _finite(upper[bus])},
    )
