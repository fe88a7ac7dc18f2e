"""What screening finds of one outage."""

from dataclasses import dataclass, replace

import numpy as np

from pandapower_cc.margins.risk import MET_WITHIN, Risk
from pandapower_cc.model.arrays import Floats, Ints, Mask, taken
from pandapower_cc.model.limits import Limits
from pandapower_cc.model.outage import Aftermath

_WITHIN_REACH = 1e-3
"""A limit is listed if its risk is at least this part of its ε."""

_MOST_LISTED = 40
"""Rows of one outage that keep their ε. All others are listed."""

_ROUNDING = 2e-6
"""In p.u.: by how much a power flow may pass a limit that the OPF has kept."""

_JOINT_SHARE = 0.5
"""An estimate vouches for a joint ε if the limits' risks add up to less than this part of it."""


@dataclass(frozen=True, eq=False)
class Finding:
    """Arrays have an entry per limit within reach, the riskiest first, in p.u."""

    rows: Ints
    """Of `Contingencies.after`."""
    headroom: Floats
    std: Floats
    margin: Floats
    epsilon: Floats
    probability: Floats
    met: Mask
    dead: Ints
    """The buses that are cut off."""
    solved: bool = True
    """Whether there is a power flow."""
    certain: bool = True
    """False for an estimate that cannot vouch for the outage."""

    @property
    def secure(self) -> bool:
        return self.solved and bool(self.met.all())


@dataclass(frozen=True, eq=False)
class Security:
    """Of a dispatch. Outages are known by their number."""

    findings: list[Finding]
    binding: list[int]
    redispatch: dict[int, Floats]
    """The moves of the units' P, in p.u."""
    states: dict[int, tuple[Ints, Risk]]
    """Of those in the OPF: their `Aftermath.rows`, and their risk with its prices."""

    @property
    def insecure(self) -> int:
        return sum(not each.secure for each in self.findings)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays have a row per limit of the intact grid and a column per outage, in p.u."""

    headroom: Floats
    """From the AC power flow; inf for a limit that is lost."""
    added: Floats
    """The standard deviation that the outage adds to the intact grid's."""
    doubt: Floats
    """By how much the margin may exceed the intact grid's."""


def no_power_flow(dead: Ints) -> Finding:
    none = np.zeros(0)
    empty = Finding(none.astype(int), none, none, none, none, none, none.astype(bool), dead)
    return replace(empty, solved=False)


def of_risk(risk: Risk, after: Aftermath) -> Finding:
    met = risk.met | ((risk.headroom > risk.margins - _ROUNDING) & (risk.std < 100 * _ROUNDING))
    if risk.problem.joint is not None and risk.joint_probability <= risk.problem.joint:
        met |= risk.headroom > 0
    # A limit that nothing moves is not broken by the rounding that `met` forgives.
    probability = np.where(met & (risk.probability == 1), 0.0, risk.probability)
    arrays = risk.headroom, risk.std, risk.margins, risk.epsilon, probability, met
    return _listed(Finding(after.rows, *arrays, np.flatnonzero(after.dead)), risk.limits)


def estimated(
    intact: Risk, after: Aftermath, estimate: Estimate, column: int, dead: Ints
) -> Finding:
    """Its margins take the deviation that the outage adds as independent of the intact grid's."""
    headroom, added, doubt = (each[:, column] for each in vars(estimate).values())
    distribution = intact.problem.distribution
    epsilon = intact.limits.epsilon
    score = np.maximum(distribution.score(epsilon), 0.0)
    std = np.hypot(intact.std, added)
    margin = intact.row_margins + score * (std - intact.std)
    spare = headroom + intact.tolerance(MET_WITHIN) + _ROUNDING
    probability = distribution.tail(score + (headroom - margin) / np.maximum(std, _ROUNDING))
    certain = bool((spare - 2 * _ROUNDING >= intact.row_margins + doubt).all())
    if after.problem.joint is not None:
        worst = score + (headroom - intact.row_margins - doubt) / np.maximum(std, _ROUNDING)
        certain &= distribution.tail(worst).sum() < _JOINT_SHARE * after.problem.joint
    arrays = headroom, std, margin, epsilon, probability, spare >= margin
    return _listed(Finding(after.rows, *arrays, dead, certain=certain), intact.limits)


def _listed(whole: Finding, limits: Limits) -> Finding:
    """With the rows within reach, or else the nearest one. A branch has the headroom of its fuller end."""
    distance = whole.headroom / np.maximum(whole.std, 1e-12)
    distance[(whole.std == 0) & whole.met] = np.inf
    near = np.flatnonzero((whole.probability > _WITHIN_REACH * whole.epsilon) | ~whole.met)
    if not len(near):
        near = np.flatnonzero(np.isfinite(distance) & (distance == distance.min()))[:1]
    near = near[np.lexsort((distance[near], -whole.probability[near], whole.met[near]))]
    whole = replace(whole, headroom=limits.at_fuller_end(whole.headroom))
    return taken(whole, near[: _MOST_LISTED + np.count_nonzero(~whole.met)], dead=whole.dead)
