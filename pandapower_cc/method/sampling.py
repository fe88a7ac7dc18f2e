"""The limits under drawn errors, in the nonlinear power flow."""

from collections.abc import Iterator

import numpy as np

from pandapower_cc.method.response import Response
from pandapower_cc.model.arrays import Floats, Ints, Mask
from pandapower_cc.sensitivity.power_flow import PowerFlows

Batch = tuple[Floats, Floats, Mask]


def simulate(
    response: Response, rows: Ints, draws: int | Floats, rng: np.random.Generator
) -> Iterator[Batch]:
    """Batches of: the errors; how far each row is beyond its bound, by draw; which draws converged.

    `draws` is a number of fresh draws, or the errors themselves.
    """
    errors, limits, flows = response.problem.errors, response.limits, PowerFlows(response.linear)
    count = draws if isinstance(draws, int) else len(draws)
    side, bound = limits.side[rows, None], limits.bound[rows, None]
    for first in range(0, count, flows.batch):
        size = min(flows.batch, count - first)
        drawn = errors.draw(rng, size) if isinstance(draws, int) else draws[first : first + size]
        variables, converged = flows.solve(errors.injection @ drawn.T)
        yield drawn, side * (flows.quantities(variables)[limits.quantity[rows]] - bound), converged
