"""Margins corrected from nonlinear samples, until the rates hold on fresh ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from pandapower_cc.method.fixed_point import Outcome
from pandapower_cc.method.risk import Risk
from pandapower_cc.method.sampling import simulate
from pandapower_cc.method.tails import order_statistic
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.problem import Problem

_MOST_ROUNDS = 6
_SIGNIFICANCE = 0.05
_WITHIN_REACH = 5.0
_SETTLED = 0.02
"""Standard deviations by which a correction may still move."""


@dataclass(frozen=True, eq=False)
class _Sample:
    """The deviations of the rows within reach, by draw. A draw that diverged breaks them all."""

    rows: Ints
    linear: Floats
    nonlinear: Floats


def corrected(
    outcome: Outcome, solve: Callable[[Problem, Outcome], Outcome], draws: int, seed: int
) -> Outcome:
    """Each round tests the dispatch on fresh draws, and corrects the margins from them if it fails.

    It also corrects while the correction moves: a test cannot see a small miss, but the difference
    of the nonlinear and the linear quantile over the same draws can.
    """
    rng = np.random.default_rng([seed, 2])
    for attempt in range(_MOST_ROUNDS + 1):
        risk = outcome.risk
        sample = _sample(risk, draws, rng)
        missed = _missed_rates(risk, sample)
        correction = _correction(risk, sample, missed)
        binding = risk.room < risk.margins + risk.allowance(_SETTLED)
        moves = binding & (np.abs(correction - risk.problem.correction) > risk.allowance(_SETTLED))
        if attempt == _MOST_ROUNDS or not (moves | (missed > 0))[risk.met].any():
            break
        outcome = solve(replace(risk.problem, correction=correction), outcome)
    return replace(outcome, missed_rates=missed)


def _sample(risk: Risk, draws: int, rng: np.random.Generator) -> _Sample:
    near = risk.room < risk.margins + risk.offset + _WITHIN_REACH * risk.size
    history, tightened = risk.problem.errors.history, risk.tightened
    few = tightened.sum() * draws < 2e7  # a flat response can still be curved
    rows = np.flatnonzero(tightened & (near | few))
    errors, nonlinear = [], []
    for drawn, excess, converged in simulate(
        risk, rows, draws if history is None else history, rng
    ):
        errors.append(drawn.astype(np.float32))
        nonlinear.append(
            np.where(converged, excess + risk.room[rows, None], np.inf).astype(np.float32)
        )
    return _Sample(rows, risk.deviations(rows, np.concatenate(errors)), np.hstack(nonlinear))


def _missed_rates(risk: Risk, sample: _Sample) -> Floats:
    """The observed rate of each row that breaks significantly too often; 0 for the others."""
    rows, count = sample.rows, sample.nonlinear.shape[1]
    broken = sample.nonlinear > (risk.room + risk.allowance(0.0))[rows, None]
    hits, joint = broken.sum(axis=1), risk.problem.joint
    if joint is None:
        tests = max(int((risk.probability[rows] > risk.epsilon[rows] / 2).sum()), 1)
        too_often = bdtrc(hits - 1, count, risk.epsilon[rows]) < _SIGNIFICANCE / tests
    else:
        fails = bdtrc(broken.any(axis=0).sum() - 1, count, joint) < _SIGNIFICANCE
        too_often = fails & (hits > risk.epsilon[rows] * count)
    rates = np.zeros(len(risk.limits))
    rates[rows[too_often]] = hits[too_often] / count
    return rates


def _correction(risk: Risk, sample: _Sample, missed: Floats) -> Floats:
    """What the nonlinear quantile has over the linear one. Sampling noise cancels in it."""
    rows, epsilon = sample.rows, risk.epsilon[sample.rows]
    nonlinear = order_statistic(np.sort(sample.nonlinear, axis=1), epsilon)
    more = nonlinear - order_statistic(np.sort(sample.linear, axis=1), epsilon)
    correction = np.zeros(len(risk.limits)) + risk.problem.correction
    # Where corrected margins still miss, the linear margin itself is off: trust the sample.
    again = (missed[rows] > 0) & (correction[rows] != 0)
    more = np.where(
        again, np.maximum(more, nonlinear - risk.tails.margins(risk.epsilon)[rows]), more
    )
    # If more than ε of the draws diverge, back away from the limit by one deviation.
    correction[rows] = np.where(np.isfinite(more), more, correction[rows] + risk.size[rows])
    return correction
