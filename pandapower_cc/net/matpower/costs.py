"""mpc.gencost as poly_cost and pwl_cost."""

from collections.abc import Iterator

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.net.matpower.case import Case
from pandapower_cc.net.matpower.checks import flag, refuse
from pandapower_cc.net.matpower.expression import Matrix

_PIECEWISE, _POLYNOMIAL = 1, 2
_MODEL, _NCOST, _FIRST_VALUE = 0, 3, 4
_COEFFICIENTS = (
    *("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    *("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)


def add_costs(net: pandapowerNet, case: Case, places: pd.DataFrame) -> None:
    """`places` holds each unit's `et` and `element`. A second block of rows prices Q."""
    cost, units = case.gencost, len(case.gen)
    if cost.size == 0:
        return
    _check_layout(cost, units)
    powers = _ascending_powers(cost)
    curves = np.flatnonzero(cost[:, _MODEL] == _PIECEWISE)
    refuse(_value_faults(cost, powers, curves))
    powers[curves, 0] = _add_curves(net, case, places, curves)
    by_unit = np.hstack(np.split(powers[:, :3], len(cost) // units))
    # pandapower's own OPF mishandles a unit with both kinds of row, so leave out empty ones.
    needed = by_unit.any(axis=1) | (cost[:units, _MODEL] == _POLYNOMIAL)
    if needed.any():
        rows, columns = places[needed], dict(zip(_COEFFICIENTS, by_unit[needed].T, strict=False))
        pp.create_poly_costs(
            net, rows.element.to_numpy(), rows.et.to_numpy(), check=False, **columns
        )


def _check_layout(cost: Matrix, units: int) -> None:
    if len(cost) not in (units, 2 * units):
        raise InputError(f"mpc.gencost has {len(cost)} rows, but mpc.gen has {units}")
    if cost.shape[1] <= _FIRST_VALUE:
        raise InputError(f"mpc.gencost has {cost.shape[1]} columns and needs at least 5")
    head = pd.DataFrame({"MODEL": cost[:, _MODEL], "NCOST": cost[:, _NCOST]})
    head.index += 1
    is_curve = head.MODEL == _PIECEWISE
    values = head.NCOST * np.where(is_curve, 2, 1)
    fits = (head.NCOST.round() == head.NCOST) & values.between(0, cost.shape[1] - _FIRST_VALUE)
    refuse(
        flag("gencost", head, "MODEL", ~is_curve & (head.MODEL != _POLYNOMIAL), "must be 1 or 2"),
        flag("gencost", head, "NCOST", ~fits, "does not match the values in its row"),
        flag("gencost", head, "NCOST", is_curve & (head.NCOST < 2), "a curve needs two points"),
    )


def _ascending_powers(cost: Matrix) -> Matrix:
    """Column k holds the coefficient of the k-th power; zeros for a piecewise linear row."""
    count = np.where(cost[:, _MODEL] == _POLYNOMIAL, cost[:, _NCOST], 0).astype(int)
    position = count[:, None] - 1 - np.arange(max(count.max(), 3))
    values = np.take_along_axis(cost, _FIRST_VALUE + position.clip(0), axis=1)
    return np.where(position >= 0, values, 0.0)


def _points(row: Matrix) -> Matrix:
    return row[_FIRST_VALUE : _FIRST_VALUE + 2 * int(row[_NCOST])].reshape(-1, 2).T


def _value_faults(cost: Matrix, powers: Matrix, curves: np.ndarray) -> Iterator[Fault]:
    finite = np.asarray(np.isfinite(powers).all(axis=1))
    rising = np.ones(len(cost), dtype=bool)
    for row in curves:
        points = _points(cost[row])
        finite[row] = np.isfinite(points).all()
        rising[row] = (points[0, 1:] > points[0, :-1]).all()
    for bad, problem in (
        (~finite, "its values must be finite numbers"),
        (finite & ~rising, "the powers of a curve's points must increase"),
        (finite & powers[:, 3:].any(axis=1), "a polynomial above degree 2 is not supported"),
    ):
        yield from (Fault(problem, "mpc.gencost row", int(row) + 1) for row in np.flatnonzero(bad))


def _add_curves(net: pandapowerNet, case: Case, places: pd.DataFrame, rows: np.ndarray) -> Matrix:
    """Add the piecewise linear rows, and return the constants that pwl_cost cannot hold."""
    if len(rows) == 0:
        return np.empty(0)
    is_q, unit = np.divmod(rows, len(case.gen))
    ranges = np.vstack([case.gen[["PMIN", "PMAX"]], case.gen[["QMIN", "QMAX"]]])
    curves = [_segments(_points(case.gencost[row]), ranges[row]) for row in rows]
    pp.create_pwl_costs(
        net,
        places.element.to_numpy()[unit],
        places.et.to_numpy()[unit],
        points=pd.Series([segments for segments, _ in curves]),
        power_type=np.where(is_q, "q", "p").astype(object),
        check=False,
    )
    return np.array([offset for _, offset in curves])


def _segments(points: Matrix, limits: Matrix) -> tuple[list[list[float]], float]:
    power, cost = points
    slope = np.diff(cost) / np.diff(power)
    # MATPOWER continues the outer segments to the unit's limits.
    reach = np.r_[power, limits[np.isfinite(limits)]]
    edges = np.r_[reach.min(), power[1:-1], reach.max()]
    return np.c_[edges[:-1], edges[1:], slope].tolist(), cost[0] - slope[0] * power[0]
