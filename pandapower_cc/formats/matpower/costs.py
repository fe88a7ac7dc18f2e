"""mpc.gencost and mpc.dclinecost as poly_cost and pwl_cost."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.formats.matpower.case import Case
from pandapower_cc.formats.matpower.checks import flag, refuse
from pandapower_cc.formats.matpower.curves import Curve, from_points, from_polynomial, height
from pandapower_cc.formats.matpower.expression import Matrix

_PIECEWISE = 1
_POLYNOMIAL = 2
_MODEL = 0
_NCOST = 3
_FIRST_VALUE = 4
_COEFFICIENTS = (
    *("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    *("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
)


def add_unit_costs(net: pandapowerNet, case: Case, places: pd.DataFrame) -> None:
    """A second block of rows prices Q. See `columns.placed` for `places`."""
    cost = case.gencost
    units = len(case.gen)
    if cost.size == 0:
        return
    if len(cost) not in (units, 2 * units):
        raise InputError(f"mpc.gencost has {len(cost)} rows, but mpc.gen has {units}")
    limits = np.vstack([case.gen[["PMIN", "PMAX"]], case.gen[["QMIN", "QMAX"]]])
    curves = _read_curves("gencost", cost, limits, case.doubts)
    rows = places.index.to_numpy() - 1
    parts = [
        _add_segments(net, places, [curves[row] for row in block], limits[block], power_type)
        for power_type, block in (("p", rows), ("q", rows + units))[: len(cost) // units]
    ]
    _add_polynomials(net, places, np.hstack(parts), cost[rows, _MODEL] == _POLYNOMIAL)


def add_dcline_costs(net: pandapowerNet, case: Case, places: pd.DataFrame) -> None:
    """The costs are of PF. A line that is two elements has a row in `places` for each."""
    cost = case.dclinecost
    lines = len(case.dcline)
    if not cost[:, _FIRST_VALUE:].any():
        return
    if len(cost) != lines:
        raise InputError(f"mpc.dclinecost has {len(cost)} rows, but mpc.dcline has {lines}")
    if case.gencost.size == 0:
        case.doubts.append(Fault("is not read, as there is no mpc.gencost", "mpc.dclinecost"))
        return
    limits = case.dcline[["least", "most"]].to_numpy()
    by_line = _read_curves("dclinecost", cost, limits, case.doubts)
    rows = places.index.to_numpy() - 1
    curves = [by_line[row] for row in rows]
    # With a convex cost f, no flow runs both ways at once, and f(a - b) = f(a) + f(-b) - f(0).
    for at in np.flatnonzero(places.index.duplicated()):
        powers, points, _ = curves[at]
        if powers[2] < 0:
            problem = (
                "a cost that is not convex is not supported on a lossy line with a reverse flow"
            )
            raise InputError([Fault(problem, "mpc.dclinecost row", int(rows[at]) + 1)])
        at_zero = 0.0 if points is None else height(points, np.zeros(1))[0]
        curves[at] = Curve(np.r_[-at_zero, powers[1:]], points)
    _add_polynomials(net, places, _add_segments(net, places, curves, limits[rows], "p"), False)


def _read_curves(name: str, cost: Matrix, limits: Matrix, doubts: list[Fault]) -> list[Curve]:
    """A curve for each row of `cost`. `limits` has shape (rows, 2), in MW or Mvar."""
    _check_layout(name, cost)
    curves = []
    faults = []
    for number, (row, its_limits) in enumerate(zip(cost, limits, strict=False), 1):
        try:
            curves.append(_read_curve(row, its_limits))
        except ValueError as error:
            faults.append(Fault(str(error), f"mpc.{name} row", number))
    refuse(faults)
    for number, curve in enumerate(curves, 1):
        if curve.doubt:
            doubts.append(Fault(curve.doubt, f"mpc.{name} row", number))
    return curves


def _check_layout(name: str, cost: Matrix) -> None:
    if cost.shape[1] <= _FIRST_VALUE:
        raise InputError(f"mpc.{name} has {cost.shape[1]} columns and needs at least 5")
    head = pd.DataFrame({"MODEL": cost[:, _MODEL], "NCOST": cost[:, _NCOST]})
    head.index += 1
    is_curve = head.MODEL == _PIECEWISE
    values = head.NCOST * np.where(is_curve, 2, 1)
    fits = (head.NCOST.round() == head.NCOST) & values.between(0, cost.shape[1] - _FIRST_VALUE)
    refuse(
        flag(name, head, "MODEL", ~is_curve & (head.MODEL != _POLYNOMIAL), "must be 1 or 2"),
        flag(name, head, "NCOST", ~fits, "does not match the values in its row"),
        flag(name, head, "NCOST", is_curve & (head.NCOST < 2), "a curve needs two points"),
    )


def _read_curve(row: Matrix, limits: Matrix) -> Curve:
    is_piecewise = row[_MODEL] == _PIECEWISE
    values = row[_FIRST_VALUE:][: int(row[_NCOST]) * (2 if is_piecewise else 1)]
    if not np.isfinite(values).all():
        raise ValueError("its values must be finite numbers")
    if is_piecewise:
        return from_points(values.reshape(-1, 2).T, limits)
    powers = np.concatenate([values[::-1], np.zeros(3)])
    if powers[3:].any():
        return from_polynomial(powers, limits)
    if powers[2] < 0 and limits[0] < limits[1]:
        return Curve(powers[:3], doubt="the cost is not convex, so the optimum may be a local one")
    return Curve(powers[:3])


def _add_segments(
    net: pandapowerNet, places: pd.DataFrame, curves: list[Curve], limits: Matrix, power_type: str
) -> Matrix:
    """Add the piecewise linear parts, and return the polynomials that pwl_cost cannot hold."""
    scale = places.scale.to_numpy()
    shift = places.offset.to_numpy()
    c0, c1, c2 = np.array([curve.powers for curve in curves]).T
    # The file's power is scale * the element's own + shift.
    constant = c0 + (c1 + c2 * shift) * shift
    linear = (c1 + 2 * c2 * shift) * scale
    powers = np.c_[constant, linear, c2 * scale**2]
    segments = {}
    for at, (_, points, _) in enumerate(curves):
        if points is not None:
            own, own_limits = ((x - shift[at]) / scale[at] for x in (points[0], limits[at]))
            order = np.argsort(own)
            segments[at], offset = _segments(own[order], points[1, order], own_limits)
            powers[at, 0] += offset
    if segments:
        priced = places.iloc[list(segments)]
        pp.create_pwl_costs(
            net,
            priced.element.to_numpy(),
            priced.et.to_numpy(),
            points=pd.Series(list(segments.values())),
            power_type=np.full(len(priced), power_type, object),
            check=False,
        )
    return powers


def _segments(power: Matrix, cost: Matrix, limits: Matrix) -> tuple[list[list[float]], float]:
    """pwl_cost's [from, to, slope] rows, and the constant lost as its first line passes zero."""
    slope = np.diff(cost) / np.diff(power)
    # MATPOWER continues the outer segments to the unit's limits.
    reach = np.r_[power, limits[np.isfinite(limits)]]
    edges = np.r_[reach.min(), power[1:-1], reach.max()]
    return np.c_[edges[:-1], edges[1:], slope].tolist(), cost[0] - slope[0] * power[0]


def _add_polynomials(
    net: pandapowerNet, places: pd.DataFrame, powers: Matrix, always: np.ndarray | bool
) -> None:
    """`powers` has a row per place: three coefficients of P, and perhaps three of Q."""
    # pandapower's own OPF mishandles a unit with both kinds of row, so leave out empty ones.
    needed = powers.any(axis=1) | always
    if needed.any():
        rows, columns = places[needed], dict(zip(_COEFFICIENTS, powers[needed].T, strict=False))
        pp.create_poly_costs(
            net, rows.element.to_numpy(), rows.et.to_numpy(), check=False, **columns
        )
