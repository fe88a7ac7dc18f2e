"""The limits under drawn errors, in the nonlinear power flow."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pandapower_cc.margins.response import Response
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.model.limits import Limits
from pandapower_cc.sensitivity.capability import own_gains
from pandapower_cc.sensitivity.controlled_flows import ControlledFlows
from pandapower_cc.sensitivity.power_flow import PowerFlows

_CLOSE_ENOUGH = 1e-5
"""Of the largest error: the mismatch that a power flow of the check may keep."""

Batch = tuple[Floats, Mask]
"""Values with a column per draw, and which draws converged."""


def simulate(response: Response, rows: Ints, draws: int | Floats, seed: int = 0) -> Iterator[Batch]:
    """Batches of: how far each row is beyond its bound, shape (rows, draws); which draws converged.

    `draws` is a number of fresh draws, or the errors themselves.
    """
    limits = response.limits
    side = limits.side[rows, None]
    bound = limits.bound[rows, None]
    for quantities, converged in drawn_quantities(response, power_flows(response), draws, seed):
        yield side * (quantities[limits.quantity[rows]] - bound), converged


def ac_deviations(response: Response, rows: Ints, errors: Floats) -> Batch:
    """`Response.deviations` in AC power flows, shape (rows, draws), and which draws converged.

    Regulators hold whichever edge of their bands is worse for a row. `Response.band` is taken off.
    """
    bands = response.dead_bands
    if bands is None:
        return _deviations(response, rows, errors, None)
    low, high = (_deviations(response, rows, errors, edge) for edge in bands.edges)
    return np.maximum(low[0], high[0]) - bands.at_edges[rows, None], low[1] & high[1]


def _deviations(response: Response, rows: Ints, errors: Floats, targets: Floats | None) -> Batch:
    flows = power_flows(response, targets)
    if not (response.saturation or response.control):  # these switch by the size of the mismatch
        flows.loosen(_CLOSE_ENOUGH * float(response.problem.errors.size.max()))
    batches = [
        (response.model.of_states(rows, quantities), converged)
        for quantities, converged in drawn_quantities(response, flows, errors)
    ]
    deviations, converged = zip(*batches, strict=True)
    return np.hstack(deviations), np.concatenate(converged)


def power_flows(response: Response, targets: Floats | None = None) -> PowerFlows:
    """See `ControlledFlows` for `targets`."""
    if control := response.control:
        return ControlledFlows(control.opf, response.point, targets, control.stds[1])
    return PowerFlows(response.linear, response.saturation)


def hunting(response: Response, draws: int) -> Mask:
    """The regulators that do not come to rest under some of so many fresh errors."""
    flows = ControlledFlows(response.problem.opf, response.point)
    for _ in drawn_quantities(response, flows, draws):
        if flows.hunting.any():
            break
    return flows.hunting


def drawn_quantities(
    response: Response, flows: PowerFlows, draws: int | Floats, seed: int = 0
) -> Iterator[Batch]:
    """Batches of all quantities, a column per draw, and which draws converged."""
    errors = response.problem.errors
    entering = errors.injection
    if errors.of_inverters is not None:
        entering = sparse.vstack([entering, errors.of_inverters], format="csc")
    count = draws if isinstance(draws, int) else len(draws)
    rng = np.random.default_rng(seed)
    own = own_gains(response.problem.opf, errors)
    for first in range(0, count, flows.batch):
        size = min(flows.batch, count - first)
        drawn = errors.draw(rng, size) if isinstance(draws, int) else draws[first : first + size]
        clipped = response.clipped(drawn).T
        variables, converged = flows.solve(entering @ clipped)
        quantities = flows.quantities(variables)
        if own is not None:
            quantities += (own @ clipped)[: len(quantities)]
        yield quantities, converged


class Tally:
    """Counts of violations by `limit_id`, so both ends of a branch are one limit.

    Excesses are in the limit's own unit. A draw with no power flow counts only in `diverged`.
    """

    def __init__(self, limits: Limits, noise: Floats, rows: Ints) -> None:
        """`rows` are sorted by `limit_id`."""
        self.limits = limits
        self.rows = rows
        self._starts = np.unique(self.limits.limit_id[rows], return_index=True)[1]
        self.first_rows = rows[self._starts]
        self._unit = np.abs(self.limits.scale[rows, None])
        self._noise = (noise[rows, None] * self._unit)[self._starts]
        self.broken = np.zeros(len(self._starts))
        self.total_excess = np.zeros(len(self._starts))
        self.worst_excess = np.full(len(self._starts), -np.inf)
        self.draws = self.diverged = self.any_broken = 0

    def add(self, beyond: Floats, converged: Mask) -> Mask:
        """One batch of `simulate`. Returns the draws that break some limit, or have no power flow."""
        excess = (beyond * self._unit)[:, converged]
        if len(self.rows):
            excess = np.maximum.reduceat(excess, self._starts)
        broken = excess > self._noise
        self.broken += broken.sum(axis=1)
        self.total_excess += (excess * broken).sum(axis=1)
        self.worst_excess = np.maximum(self.worst_excess, excess.max(axis=1, initial=-np.inf))
        self.any_broken += int(broken.any(axis=0).sum())
        self.diverged += int((~converged).sum())
        self.draws += len(converged)
        failed = ~converged
        failed[converged] = broken.any(axis=0)
        return failed
