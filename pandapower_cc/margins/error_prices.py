"""What each error's standard deviation costs, by way of the margins that it widens.

A quantile moves as the errors at that quantile do (Euler's allocation). Arrays have an entry per
error, per MW or Mvar of its standard deviation, with all correlations held.
"""

import numpy as np

from pandapower_cc.margins.bands import scenarios_at_margins
from pandapower_cc.margins.expectation import Expectation
from pandapower_cc.margins.reserves import balancing_gains
from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, Ints

_LEFT_OUT = 1e-3
"""The cheapest margins are left out, up to this part of what all cost."""

_ROWS_AT_ONCE = 128
_BAND = 0.7
_MOST_IN_BAND = 400


def through_margins(risk: Risk, prices: Floats) -> Floats:
    """`prices` says what one more p.u. of each row's margin costs."""
    worth = prices * risk.row_margins * risk.limits.random
    order = np.argsort(worth)
    rows = order[np.cumsum(worth[order]) > _LEFT_OUT * worth.sum()]
    total = np.zeros(len(risk.problem.errors.mean))
    for some in np.array_split(rows, len(rows) // _ROWS_AT_ONCE + 1) if len(rows) else ():
        total += prices[some] @ _margin_slopes(risk, some)
    return total


def through_expectation(risk: Risk, with_energy: bool) -> Floats:
    """Of the reserves' cost, and `with_energy` of the units' expected cost too."""
    expectation = Expectation(risk)
    count = len(risk.point.p)
    by_mean, by_variance = (each[:count] * with_energy for each in expectation.energy_slopes())
    by_variance = by_variance + expectation.reserve_slopes()[:count]
    if not (by_mean.any() or by_variance.any()):
        return np.zeros(len(risk.problem.errors.mean))
    gains, by_mean, by_variance = _moving_powers(risk, by_mean, by_variance)
    if risk.clip is None:
        errors = risk.plain_errors
        tied = errors.covariance_times(gains.T).T
        return 2 * by_variance @ (gains * tied) / _divisor(errors.std)
    growth = _growth(risk, slice(None))
    moved = risk.scenarios @ gains.T.astype(growth.dtype)
    covariance = (moved - moved.mean(axis=0)).T @ growth / len(growth)
    return by_mean @ gains * growth.mean(axis=0) + 2 * by_variance @ (gains * covariance)


def _moving_powers(risk: Risk, by_mean: Floats, by_variance: Floats) -> tuple[Floats, ...]:
    """Gains by error, and both slopes: of each island's balancing, then of each unit's own error."""
    opf = risk.problem.opf
    share = opf.units.participation
    of_island = opf.grid.island[opf.units.bus] == np.arange(len(opf.grid.reference))[:, None]
    gains = balancing_gains(risk)
    slopes = [of_island @ (share * by_mean), of_island @ (share**2 * by_variance)]
    own = risk.problem.errors.of_units
    if own is None:
        return gains, *slopes
    units = np.unique(own.indices[own.indices < len(share)])
    more = own.tocsr()[units].toarray()
    return (
        np.vstack([gains, more]),
        np.r_[slopes[0], by_mean[units]],
        np.r_[slopes[1], by_variance[units]],
    )


def _margin_slopes(risk: Risk, rows: Ints) -> Floats:
    """Shape (rows, errors). What AC power flows add to a margin grows with the errors squared."""
    sampled = risk.problem.distribution.sampled and risk.problem.scenarios is not None
    slopes = _sampled_slopes(risk, rows) if sampled else _normal_slopes(risk, rows)
    linear = risk.corrected(None).row_margins[rows]
    scaling = slopes @ risk.problem.errors.std
    # Without a clip, the parts of a margin add up to it, which takes the sampling error off them.
    whole = scaling if risk.clip or risk.saturation else linear - risk.band[rows] - risk.bias[rows]
    wanted = whole + 2 * (risk.row_margins[rows] - linear)
    return slopes * (wanted / np.where(scaling > 0, scaling, np.inf))[:, None]


def _normal_slopes(risk: Risk, rows: Ints) -> Floats:
    errors = risk.plain_errors
    gains = _gains(risk, risk.limits.quantity[rows])
    tied = errors.covariance_times(gains.T).T
    score = risk.problem.distribution.score(risk.epsilon[rows])
    return (score / _divisor(risk.std[rows]))[:, None] * gains * tied / _divisor(errors.std)


def _gains(risk: Risk, quantities: Ints) -> Floats:
    """The P of all units in one island takes a single solve."""
    opf = risk.problem.opf
    is_p = opf.layout.is_p(quantities)
    unit = quantities[is_p] - opf.layout.p.start
    gains = np.empty((len(quantities), len(risk.problem.errors.mean)))
    gains[~is_p] = risk.model.gains(quantities[~is_p])
    shared = balancing_gains(risk)[opf.grid.island[opf.units.bus[unit]]]
    gains[is_p] = opf.units.participation[unit, None] * shared
    return gains


def _sampled_slopes(risk: Risk, rows: Ints) -> Floats:
    bands = scenarios_at_margins(risk, rows, _BAND, _MOST_IN_BAND)
    middle = np.array([band[len(band) // 2] for band in bands], np.int64)
    gradients = risk.model.gradients(rows, risk.scenarios[middle], risk.steps[:, middle])
    return gradients * np.array([_growth(risk, band).mean(axis=0) for band in bands])


def _growth(risk: Risk, scenarios: Ints | slice) -> Floats:
    """How each error grows with its deviation in these scenarios: not at all where it is clipped."""
    errors = risk.problem.errors
    assert risk.problem.scenarios is not None
    drawn = risk.problem.scenarios[scenarios]
    growth = (drawn - errors.mean.astype(drawn.dtype)) / _divisor(errors.std).astype(drawn.dtype)
    if clip := risk.clip:
        shifted = drawn[:, clip.error] + clip.shift
        growth[:, clip.error] *= (shifted > clip.low) & (shifted < clip.high)
    return growth


def _divisor(values: Floats) -> Floats:
    return np.where(values > 0, values, np.inf)
