"""Outages, and the problem that each leaves.

That problem keeps the numbering of the intact one. A part that is cut off stays in it as an empty
shell, which follows the voltage of a live bus and takes nothing from it.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pandapower_cc.model.arrays import Floats, Ints, Mask, share_by, sum_by, taken
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.grid import Grid, Units, moving_quantities
from pandapower_cc.model.limits import KINDS, Limits
from pandapower_cc.model.problem import Controls, Opf, Point, Problem
from pandapower_cc.model.taps import Taps

_SHELL = -10j
"""The series admittance of every branch in a shell, in p.u."""

_WIDEST = 1e6
"""The p.u. that stand for an open range of Q."""


def _none() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Outage:
    """What one element takes with it. With no fields, it is the intact grid."""

    branches: Ints = field(default_factory=_none)
    units: Ints = field(default_factory=_none)
    errors: Ints = field(default_factory=_none)
    limit_ids: Ints = field(default_factory=_none)
    bus: int = 0
    infeed: complex = 0j
    """The power that a fixed sgen no longer gives at `bus`, in p.u."""


@dataclass(frozen=True, eq=False)
class Contingencies:
    outages: list[Outage]
    after: Problem
    """The intact grid, with the limits and the ε that apply after an outage."""
    redispatch: Floats
    """How far each unit's P may be moved after one, in p.u."""
    references: Ints
    """The units that keep a part of the grid supplied."""


@dataclass(frozen=True, eq=False)
class Aftermath:
    """The grid after one outage."""

    problem: Problem
    rows: Ints
    """For each row of its limits, the row of `Contingencies.after`."""
    dead: Mask
    """The buses that are cut off."""
    idle: Mask
    """The units that are lost."""
    feeder: Ints
    """For each bus, the live one whose voltage it has at first."""
    redispatch: Floats
    """As in `Contingencies`."""

    def start(self, intact: Point, moves: Floats | float = 0.0) -> Point:
        """The set points of the `intact` dispatch with these `moves` of P, before anything settles."""
        voltages = {name: getattr(intact, name)[self.feeder] for name in ("va", "vm")}
        links = self.problem.opf.units.links
        change = np.r_[np.broadcast_to(moves, len(intact.p)), np.zeros(len(intact.q))]
        change[links.receiver] = -links.efficiency * change[links.sender]
        p, q = np.split((intact.powers + change) * ~np.tile(self.idle, 2), 2)
        return replace(intact, prices=None, p=p, q=q, **voltages)


def aftermath(intact: Problem, cases: Contingencies, outage: Outage) -> Aftermath | None:
    """None if a part that stays supplied has no unit left to balance it."""
    opf = intact.opf
    grid, dead, feeder = _grid(opf.grid, outage, opf.units.bus[cases.references])
    idle = _idle(opf.units, outage, dead)
    units = _units(opf, grid, idle, cases.references)
    if units is None:
        return None
    gone = dead[grid.near] | _ends(grid, outage)
    lost = np.flatnonzero(np.tile(idle, 2))
    left = replace(
        opf,
        grid=grid,
        units=units,
        at_q_limit=None,
        taps=None if opf.taps is None else _taps(opf.taps, gone, dead),
        pinned=opf.layout.p.start + lost,
        unsplit=np.ones(len(units), bool),
        dead=dead,
    )
    limits, rows = _limits(opf, left, cases, outage, np.r_[dead, dead, idle, idle, gone])
    left = replace(left, limits=limits, controls=_controls(left, dead, idle))
    errors = _errors(intact, outage, dead, idle)
    problem = replace(cases.after, opf=left, errors=errors, farms=intact.farms)
    problem = replace(problem, q_reserve=intact.q_reserve, plants=intact.plants)
    return Aftermath(problem, rows, dead, idle, feeder, cases.redispatch)


def with_set_points(state: Problem, intact: Opf, vm: Floats) -> Problem:
    """Units that may saturate aim for the voltages that the intact grid has: `vm`."""
    units = state.opf.units
    if not units.saturates.any():
        return state
    given = np.where(intact.units.keeps_set_point, intact.units.vm_set_point, vm[units.bus])
    units = replace(units, vm_set_point=given, keeps_set_point=units.saturates)
    return replace(state, opf=replace(state.opf, units=units))


def _ends(grid: Grid, outage: Outage) -> Mask:
    return np.tile(np.isin(np.arange(grid.n_branch), outage.branches), 2)


def _grid(grid: Grid, outage: Outage, anchors: Ints) -> tuple[Grid, Mask, Ints]:
    """The grid, its dead buses, and `Aftermath.feeder`. `anchors` are the references' buses."""
    out = _ends(grid, outage)
    edges = (np.ones(np.count_nonzero(~out)), (grid.near[~out], grid.far[~out]))
    part = connected_components(sparse.csr_array(edges, (grid.n_bus,) * 2), directed=False)[1]
    anchors = np.r_[grid.reference, anchors]
    live, first = np.unique(part[anchors], return_index=True)
    dead = ~np.isin(part, live)
    # One end of a lost branch ties each shell to a live bus.
    ties = np.flatnonzero(out & dead[grid.near] & ~dead[grid.far])
    ties = ties[np.unique(part[grid.near[ties]], return_index=True)[1]]
    source = np.zeros(part.max() + 1, np.int64)
    source[part[grid.near[ties]]] = grid.far[ties]
    feeder = np.where(dead, source[part], np.arange(grid.n_bus))
    shell = dead[grid.near] & ~out
    shell[ties] = True
    demand = grid.demand.copy()
    demand[outage.bus] += outage.infeed
    changed = replace(
        grid,
        y_self=np.where(shell, _SHELL, grid.y_self * ~out),
        y_mutual=np.where(shell, -_SHELL, grid.y_mutual * ~out),
        shunt=grid.shunt * ~dead,
        demand=demand * ~dead,
        island=np.searchsorted(live, part[feeder]),
        reference=anchors[first],
    )
    return changed, dead, feeder


def _idle(units: Units, outage: Outage, dead: Mask) -> Mask:
    """A dcline that loses one end loses both."""
    idle = dead[units.bus]
    idle[outage.units] = True
    ends = np.stack([units.links.sender, units.links.receiver]) % len(units)
    idle[ends[:, idle[ends].any(axis=0)]] = True
    return idle


def _units(opf: Opf, grid: Grid, idle: Mask, references: Ints) -> Units | None:
    """Those that are left share the balancing, and their bus's Q, in the same proportions."""
    units = opf.units
    island = grid.island[units.bus]
    n_island = len(grid.reference)
    is_reference = np.isin(np.arange(len(units)), references)
    factors = _shares(island, n_island, units.participation * ~idle, is_reference & ~idle)
    if (sum_by(island, factors, n_island) == 0).any():
        return None
    span = np.minimum(opf.own_bounds.width[opf.layout.q], _WIDEST) * ~units.netted * ~idle
    regulated = opf.regulated[units.bus]
    return replace(
        units,
        participation=factors,
        q_share=_shares(units.bus, grid.n_bus, units.q_share * ~idle, span * regulated),
        saturates=units.saturates & ~idle,
        links=taken(units.links, ~idle[units.links.sender % len(units)]),
    )


def _shares(group: Ints, size: int, weights: Floats, otherwise: Floats) -> Floats:
    has_weight = sum_by(group, weights, size)[group] > 0
    return share_by(group, np.where(has_weight, weights, otherwise), size)


def _limits(
    intact: Opf, left: Opf, cases: Contingencies, outage: Outage, gone: Mask
) -> tuple[Limits, Ints]:
    """Those that can break, and their rows. `gone` marks the lost variables and flows.

    A quantity that stays as in the intact grid needs a row only if its limit is now tighter.
    """
    limits = cases.after.opf.limits
    layout = left.layout
    quantity = limits.quantity
    moving = moving_quantities(left.grid, left.units, layout)
    random = np.where(cases.after.opf.is_side, limits.random, moving[quantity])
    free = moving.copy()
    free[layout.p] |= cases.redispatch > 0
    free[layout.q] |= left.units.saturates
    own = intact.own_bounds
    before = np.where(limits.side > 0, own.upper[quantity], own.lower[quantity])
    tighter = limits.side * (before - limits.bound) > 0
    lost = np.r_[gone, np.zeros(layout.n_branch, bool), gone[layout.p][left.capability.unit]]
    kept = (
        (free[quantity] | tighter) & ~lost[quantity] & ~np.isin(limits.limit_id, outage.limit_ids)
    )
    is_angle = limits.kind == KINDS.index("va")
    rows = np.flatnonzero(np.where(is_angle, np.isin(quantity, left.grid.reference), kept))
    return taken(replace(limits, random=random), rows), rows


def _taps(taps: Taps, gone: Mask, dead: Mask) -> Taps:
    """`gone` marks the lost branch ends."""
    parts = {"y_self": gone, "y_mutual": gone, "shunt": dead}
    return replace(
        taps,
        **{k: taken(getattr(taps, k), ~lost[getattr(taps, k).place]) for k, lost in parts.items()},
    )


def _controls(left: Opf, dead: Mask, idle: Mask) -> Controls | None:
    if left.controls is None or left.taps is None:
        return None
    regulators = left.controls.regulators
    has_effect = np.isin(regulators.tap, np.r_[left.taps.y_self.tap, left.taps.shunt.tap])
    live = has_effect & ~dead[regulators.bus[regulators.group]]
    groups, group = np.unique(regulators.group[live], return_inverse=True)
    per_group = {"bus": regulators.bus[groups], "target": regulators.target[groups]}
    inverters = left.controls.inverters
    return Controls(
        taken(regulators, live, group=group, **per_group), taken(inverters, ~idle[inverters.unit])
    )


def _errors(intact: Problem, outage: Outage, dead: Mask, idle: Mask) -> ForecastErrors:
    """Those of lost elements enter nowhere."""
    errors = intact.errors
    left = sparse.diags_array(~np.isin(np.arange(errors.injection.shape[1]), outage.errors) * 1.0)

    def live(matrix: sparse.csc_array, lost: Mask) -> sparse.csc_array:
        return sparse.csc_array(sparse.diags_array(~np.tile(lost, 2) * 1.0) @ matrix @ left)

    of_inverters = errors.of_inverters
    if of_inverters is not None and intact.opf.controls:
        of_inverters = of_inverters[np.flatnonzero(~idle[intact.opf.controls.inverters.unit])]
    return replace(
        errors,
        injection=live(errors.injection, dead),
        of_units=None if errors.of_units is None else live(errors.of_units, idle),
        of_inverters=of_inverters if of_inverters is not None and of_inverters.shape[0] else None,
    )
