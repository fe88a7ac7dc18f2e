"""The OPF with caps as variables, as an `Extension`.

Per farm it has the cap c and the mean deviation d from the set point p. Per row of the limits it
has the headroom t that the row keeps, and a slack s. Its rows are, in this order:

    d + p = the mean output at c        c = p, for a cap below its forecast
    t + s ≥ λ(c, d, p)                  quantity + t ≤ bound, unless it is a flow

A flow's own row takes its t instead. The objective gains the expected cost of d. All is in p.u.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.policies.cap_model import CapModel
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.limits import ACCURACY, Bounds
from pandapower_cc.sensitivity.derivatives import quantity_gradients
from pandapower_cc.solvers.extended import Extension
from pandapower_cc.solvers.interface import Solution
from pandapower_cc.solvers.ipopt import IpoptSolver


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Of the extension's variables and rows, for a warm start. In cost per p.u."""

    rows: Ints
    of_variables: Floats
    of_rows: Floats


class CapProgram:
    """`solve` sets `caps`, `margins`, `gain`, `is_short` and `multipliers`."""

    def __init__(
        self,
        risk: Risk,
        model: CapModel,
        rows: Ints,
        needed: Floats,
        others: Floats,
        above: Mask,
        highest: Floats,
    ) -> None:
        """`needed` are the margins of `rows` at the model's caps. All other rows keep `others`.

        Each cap stays on one side of its forecast, `above` or below, and at most at `highest`.
        """
        self._risk = risk
        self._model = model
        self._opf = risk.problem.opf
        self._rows = rows
        self._needed = needed
        self._above = above
        self._is_flow = risk.limits.is_flow[rows]
        self._slopes = model.margin_slopes(rows)
        self._p = risk.point.p[model.unit]
        self._at_p = self._opf.layout.p.start + model.unit
        self._bounds = self._opf_bounds(others, highest)
        self._highest = np.maximum(highest, model.forecast)
        self._own_start = np.r_[model.cap, model.mean - self._p]

    def solve(
        self, solver: IpoptSolver, last: Multipliers | None, penalty: Floats | None
    ) -> Solution:
        """`penalty` has an entry per row of the limits. Without it, no margin may be given up."""
        extension = self._extension(last, penalty)
        solution, own = solver.solve_extended(extension, self._bounds, self._risk.point)
        n_farm = len(self._p)
        p = solution.point.p[self._model.unit]
        caps, deviations, _, slacks = np.split(own.x, np.cumsum([n_farm, n_farm, len(self._rows)]))
        self.caps = np.where(self._above, caps, p)
        self.margins = self._needed + self._margin_change(caps, deviations, p)
        """Of the rows, as the model expects them at the new caps."""
        self.is_short = bool((slacks > 100 * ACCURACY).any())
        self.multipliers = Multipliers(self._rows, own.of_variables, own.of_constraints)
        costs = self._opf.costs
        before = self._risk.point
        change = extension.cost[: 2 * n_farm] @ (own.x[: 2 * n_farm] - self._own_start)
        self.gain = costs.total(before.powers) - costs.total(solution.point.powers) - change
        """By how much the expected cost has fallen."""
        return solution

    def _margin_change(self, caps: Floats, deviations: Floats, p: Floats) -> Floats:
        """By row: the first-order change of its margin from the model's point to (c, d, p)."""
        model = self._model
        slopes = self._slopes
        return (
            slopes.by_cap @ (caps - model.cap)
            + slopes.by_mean @ (deviations + p - model.mean)
            + slopes.by_set_point @ (p - self._p)
        )

    def _opf_bounds(self, others: Floats, highest: Floats) -> Bounds:
        """The rows that see the caps leave their bound to the extension."""
        limits = self._risk.limits
        model = self._model
        margins = others.copy()
        margins[self._rows[~self._is_flow]] = -np.inf
        margins[np.isin(limits.quantity, limits.quantity[self._rows[self._is_flow]])] = 0.0
        bounds = self._opf.bounds(margins)
        upper = np.where(self._above, model.forecast, np.minimum(model.forecast, highest))
        bounds.lower[self._at_p[self._above]] = model.forecast[self._above]
        bounds.upper[self._at_p] = np.maximum(upper, bounds.lower[self._at_p])
        return bounds

    def _extension(self, last: Multipliers | None, penalty: Floats | None) -> Extension:
        model = self._model
        n_farm = len(self._p)
        n_row = len(self._rows)
        centre, floor = model.hyperbola()
        by_deviation, by_cap = model.cost_slopes
        headroom = self._risk.headroom[self._rows].clip(0.0)
        lacking = (self._needed - headroom).clip(0.0) * (penalty is not None)
        of_opf, of_own = self._matrices()
        flows, into_flows = self._into_flows()
        multipliers = self._start_multipliers(last)
        limits = self._risk.limits
        straight = self._rows[~self._is_flow]
        slack_cost = np.zeros(n_row) if penalty is None else penalty[self._rows]
        return Extension(
            of_opf=of_opf,
            of_own=of_own,
            rows=self._row_bounds(centre, floor),
            variables=self._variable_bounds(penalty is not None),
            start=np.r_[self._own_start, headroom, lacking],
            cost=np.r_[by_cap, by_deviation, np.zeros(n_row), slack_cost],
            weight=np.full(n_farm, 0.5),
            centre=centre,
            floor=floor,
            flows=flows,
            into_flows=into_flows,
            multipliers=multipliers,
            limited=(limits.quantity[straight], limits.side[straight]),
            n_slack=0 if penalty is None else n_row,
        )

    def _matrices(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The linear parts of the rows, over the OPF's variables and over [c, d, t, s]."""
        risk = self._risk
        slopes = self._slopes
        n_farm = len(self._p)
        n_row = len(self._rows)
        n_variable = self._opf.layout.n_variable
        farms = sparse.eye_array(n_farm)
        eye = sparse.eye_array(n_row, format="csr")
        of_p = sparse.eye_array(n_variable, format="csr")[self._at_p]
        straight = self._rows[~self._is_flow]
        quantities = quantity_gradients(self._opf, risk.point)[risk.limits.quantity[straight]]
        both = slopes.by_set_point.data + slopes.by_mean.data  # a sum of matrices drops zeros
        pattern = self._at_p[slopes.by_mean.indices], slopes.by_mean.indptr
        by_p = sparse.csr_array((both, *pattern), (n_row, n_variable))
        sides = sparse.diags_array(risk.limits.side[straight] * 1.0)
        of_own = [
            [-farms / 2, farms, None, None],
            [farms, None, None, None],
            [slopes.by_cap, slopes.by_mean, -eye, -eye],
            [None, None, eye[np.flatnonzero(~self._is_flow)], None],
        ]
        of_opf = sparse.vstack([of_p, -of_p, by_p, sides @ quantities], format="csr")
        return of_opf, sparse.block_array(of_own, format="csr")

    def _row_bounds(self, centre: Floats, floor: Floats) -> Bounds:
        """Of the four groups of rows. They hold the constant terms of the hyperbola and of λ."""
        model = self._model
        limits = self._risk.limits
        mean = model.mean - model.cap / 2 + np.hypot(model.cap - centre, floor) / 2
        tie = np.where(self._above, np.inf, 0.0)
        zero = np.zeros(len(self._p))
        margins = -self._needed - self._margin_change(zero, zero, zero)
        own = (limits.side * limits.bound)[self._rows[~self._is_flow]]
        upper = np.r_[margins, own]
        return Bounds(np.r_[mean, -tie, np.full(len(upper), -np.inf)], np.r_[mean, tie, upper])

    def _variable_bounds(self, elastic: bool) -> Bounds:
        """Of [c, d, t, s]. The slacks are held at 0 unless `elastic`."""
        endless = np.full(len(self._p), np.inf)
        none = np.zeros(len(self._rows))
        caps = Bounds(
            np.where(self._above, self._model.forecast, -np.inf),
            np.where(self._above, self._highest, np.inf),
        )
        kept = Bounds(none, none + np.inf)
        deviations = Bounds(-endless, endless)
        slacks = kept if elastic else Bounds(none, none)
        return caps.then(deviations).then(kept).then(slacks)

    def _into_flows(self) -> tuple[Ints, sparse.csr_array]:
        """A flow's row is (flow / rating)². The secant from t = 0 to its margin is exact at both."""
        limits = self._risk.limits
        at = np.flatnonzero(self._is_flow)
        rows = self._rows[at]
        rating = self._opf.own_bounds.upper[limits.quantity[rows]]
        # Of several limits on one flow, the lowest has the say.
        at, rows, rating = (each[limits.bound[rows] == rating] for each in (at, rows, rating))
        flows, first = np.unique(limits.quantity[rows], return_index=True)
        at = at[first]
        rating = rating[first]
        slope = (2 * rating - np.clip(self._needed[at], 0.0, rating)) / rating**2
        n_farm = len(self._p)
        shape = (len(flows), 2 * n_farm + 2 * len(self._rows))
        return flows, sparse.csr_array((slope, (np.arange(len(at)), 2 * n_farm + at)), shape)

    def _start_multipliers(self, last: Multipliers | None) -> tuple[Floats, Floats]:
        """Those of the `last` solve. Without one, each row takes the price of its own bound."""
        n_farm = len(self._p)
        n_row = len(self._rows)
        straight = ~self._is_flow
        of_variables = np.zeros(2 * n_farm + 2 * n_row)
        of_rows = np.zeros(2 * n_farm + n_row + straight.sum())
        if last is None:
            price = self._risk.point.price_of(self._risk.limits)[self._rows]
            of_rows[:n_farm] = -self._model.cost_slopes[0]
            of_rows[2 * n_farm :] = np.r_[price, price[straight]]
            return of_variables, of_rows
        known = np.isin(self._rows, last.rows)
        farms = np.ones(2 * n_farm, bool)
        of_variables[np.r_[farms, known, known]] = last.of_variables
        of_rows[np.r_[farms, known, known[straight]]] = last.of_rows
        return of_variables, of_rows
