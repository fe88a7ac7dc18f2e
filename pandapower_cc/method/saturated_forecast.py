"""Units with a fixed voltage that cannot hold it, even at the forecast."""

from dataclasses import replace

import numpy as np

from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.model.arrays import Ints
from pandapower_cc.model.limits import VM_GUARD
from pandapower_cc.model.problem import Opf, Problem


def with_saturated_units(problems: list[Problem], conflict: NoDispatch) -> list[Problem] | None:
    """The steps with those units at their Q limit, and their voltage free to leave on that side.

    They are the ones whose limit the `conflict` breaks. None if there are no more of them.
    """
    if conflict.rows is None or "excess" not in conflict.amounts:
        return None
    stops = np.cumsum([len(each.opf.limits) for each in problems])
    broken = np.split(conflict.amounts["excess"] > 0, stops)
    opfs = [
        _saturated(each.opf, np.flatnonzero(rows))
        for each, rows in zip(problems, broken, strict=False)
    ]
    if all(opf is each.opf for opf, each in zip(opfs, problems, strict=True)):
        return None
    return [replace(each, opf=opf) for opf, each in zip(opfs, problems, strict=True)]


def _saturated(opf: Opf, broken: Ints) -> Opf:
    limits = opf.limits
    units = opf.units
    layout = opf.layout
    able = units.saturates & units.keeps_set_point
    broken = broken[np.isin(limits.quantity[broken], layout.q.start + np.flatnonzero(able))]
    before = np.zeros(len(units), np.int64) if opf.at_q_limit is None else opf.at_q_limit
    at_bus = np.zeros(opf.grid.n_bus, np.int64)
    at_bus[units.bus[limits.quantity[broken] - layout.q.start]] = limits.side[broken]
    sides = np.where(before != 0, before, at_bus[units.bus] * units.saturates)
    return opf if np.array_equal(sides, before) else _at_q_limits(opf, sides)


def _at_q_limits(opf: Opf, sides: Ints) -> Opf:
    """`sides` has an entry per unit: 1 at its upper Q limit, -1 at its lower one, and else 0."""
    limits = opf.limits
    units = opf.units
    layout = opf.layout
    # At its highest Q a unit's voltage falls: of the two rows that pin it, the lower one goes.
    leaves = np.zeros(layout.size)
    leaves[layout.vm.start + units.bus[sides != 0]] = -sides[sides != 0]
    freed = ~limits.random & (limits.side == leaves[limits.quantity])
    bound = np.where(freed, np.where(limits.side > 0, VM_GUARD[1], VM_GUARD[0]), limits.bound)
    return replace(opf, limits=replace(limits, bound=bound), at_q_limit=sides)
