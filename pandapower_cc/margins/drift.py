"""How forecast errors add up over time: in a storage's energy, and between two steps' powers.

Each step's errors are those of the step before times ρ, plus new ones. A margin is z times the
standard deviation that follows, plus what seeded draws show of losses, clips and skew.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from pandapower_cc.margins.risk import Risk
from pandapower_cc.model.arrays import Floats, Ints
from pandapower_cc.model.time_step import Stores, TimeStep

_EXCEEDANCES = 200
_FEWEST_DRAWS, _MOST_DRAWS = 2**12, 2**17


@dataclass(frozen=True, eq=False)
class Deviation:
    """Of an energy or a ramp from its value at the forecast, in p.u."""

    std: float = 0.0
    drawn: Floats | float = 0.0
    """Its draws, or its mean if it is normal."""
    normal: Floats | float = 0.0
    """The same draws if it were normal with mean 0. They carry the same sampling error."""

    def offset(self, side: int, epsilon: float) -> float:
        """What its margin needs beyond z times `std`."""
        if np.ndim(self.drawn) == 0:
            return side * float(self.drawn)
        both = side * np.stack([self.drawn, self.normal])
        drawn, normal = np.quantile(both, 1 - epsilon, axis=1)
        return float(drawn - normal)


@dataclass(frozen=True, eq=False)
class _Swing:
    """The deviation of one unit's P at one step."""

    mean: float = 0.0
    std: float = 0.0
    shape: Floats | None = None
    """Sorted and standardised scenarios, unless it is normal."""
    sources: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    """The independent normals that it is made of. Common factors have negative numbers."""
    loadings: Floats = field(default_factory=lambda: np.zeros(0))
    """On those, with the norm 1."""

    def at(self, scores: Floats) -> Floats:
        """Its quantiles at standard normal `scores`."""
        if self.shape is not None:
            rank = (ndtr(scores) * len(self.shape)).astype(np.int64)
            scores = self.shape[rank.clip(max=len(self.shape) - 1)]
        return self.mean + self.std * scores

    def likeness(self, other: "_Swing") -> float:
        """The correlation that the two would have under the same errors."""
        mine = its = np.arange(len(self.sources))
        if not np.array_equal(self.sources, other.sources):
            _, mine, its = np.intersect1d(self.sources, other.sources, return_indices=True)
        return float(np.clip(self.loadings[mine] @ other.loadings[its], -1.0, 1.0))


@dataclass(frozen=True, eq=False)
class _Energy(Deviation):
    carry: float = 0.0
    """Its covariance with the step's score."""


@dataclass(frozen=True, eq=False)
class Drift:
    """At the end of one step. Mappings are by entry of `Stores` or `Ramps`, and lack what is certain."""

    correlation: float
    hours: float
    seed: int
    scores: Floats
    """The step's standard normal draws."""
    count: int = 0
    """The steps so far."""
    energies: Mapping[int, _Energy] = field(default_factory=dict)
    swings: Mapping[int, _Swing] = field(default_factory=dict)
    before: "Drift | None" = None

    @classmethod
    def at_start(cls, correlation: float, hours: float, epsilon: float, seed: int) -> "Drift":
        count = int(np.clip(_EXCEEDANCES / epsilon, _FEWEST_DRAWS, _MOST_DRAWS))
        return cls(correlation, hours, seed, np.random.default_rng([seed, 4]).normal(size=count))

    def after(self, step: TimeStep, risk: Risk) -> "Drift":
        """One step on, at whose dispatch errors act as in `risk`."""
        now = replace(self, count=self.count + 1, before=replace(self, before=None))
        now = replace(now, scores=now._scores(self.correlation))
        limited = np.where(np.isfinite(step.ramps.most), step.ramps.unit, -1)
        swings = _swings(risk, step.sources, np.r_[step.stores.unit, limited])
        energies = {entry: now._idle(each) for entry, each in self.energies.items()}
        for entry, unit in enumerate(step.stores.unit.tolist()):
            if unit in swings:
                own = energies.get(entry, _Energy())
                energies[entry] = now._added(
                    own, swings[unit], step.stores, entry, risk.point.p[unit]
                )
        of_ramps = {entry: swings[unit] for entry, unit in enumerate(limited) if unit in swings}
        return replace(now, energies=energies, swings=of_ramps)

    def energy(self, entry: int) -> Deviation:
        return self.energies.get(entry, Deviation())

    def ramp(self, entry: int) -> Deviation:
        """Of the change of P into this step."""
        assert self.before is not None
        now, last = (each.swings.get(entry, _Swing()) for each in (self, self.before))
        correlation = self.correlation * now.likeness(last)
        variance = now.std**2 + last.std**2 - 2 * correlation * now.std * last.std
        std = float(np.sqrt(max(variance, 0.0)))
        if now.shape is None and last.shape is None:
            return Deviation(std, now.mean - last.mean)
        scores, earlier = self._scores(correlation), self.before.scores
        normal = now.std * scores - last.std * earlier
        return Deviation(std, now.at(scores) - last.at(earlier), normal)

    def _scores(self, correlation: float) -> Floats:
        assert self.before is not None
        return correlation * self.before.scores + np.sqrt(1 - correlation**2) * self._news

    @cached_property
    def _news(self) -> Floats:
        return np.random.default_rng([self.seed, 4, self.count]).normal(size=len(self.scores))

    def _idle(self, energy: _Energy) -> _Energy:
        return replace(energy, carry=self.correlation * energy.carry)

    def _added(
        self, energy: _Energy, swing: _Swing, stores: Stores, entry: int, p: float
    ) -> _Energy:
        """It takes each step's errors as of one direction, which can only widen a margin."""
        discharging = ndtr((p + swing.mean) / max(swing.std, 1e-12))
        slope = discharging / stores.discharging[entry] + (1 - discharging) * stores.charging[entry]
        more = -self.hours * slope * swing.std
        gained = stores.gain(p + swing.at(self.scores), entry) - stores.gain(np.array(p), entry)
        return _Energy(
            std=float(np.sqrt(energy.std**2 + more**2 + 2 * more * energy.carry)),
            drawn=energy.drawn + self.hours * gained,
            normal=energy.normal + more * self.scores,
            carry=energy.carry + more,
        )


def _swings(risk: Risk, sources: Ints, wanted: Ints) -> dict[int, _Swing]:
    """Of those `wanted` units that errors move."""
    units = np.intersect1d(wanted, np.flatnonzero(risk.problem.moving_units))
    if not len(units):
        return {}
    errors = risk.errors
    gains = risk.model.gains(risk.problem.opf.layout.p.start + units)
    if errors.of_units is not None:
        gains = gains + errors.of_units.tocsr()[units].toarray()
    loadings = np.hstack([gains * errors.own_std, gains @ errors.factors])
    sources = np.r_[sources, -1 - np.arange(errors.factors.shape[1])]
    means = gains @ errors.mean + _losses(risk, units)
    swings = {}
    for unit, gain, mean, own in zip(units.tolist(), gains, means, loadings, strict=True):
        std = float(np.linalg.norm(own))
        shape = _shape(risk, gain) if std else None
        swings[unit] = _Swing(mean, std, shape, sources, own / (std or 1.0))
    return swings


def _shape(risk: Risk, gain: Floats) -> Floats | None:
    if not risk.problem.distribution.sampled or risk.problem.scenarios is None:
        return None
    drawn = np.sort(risk.scenarios @ gain.astype(risk.scenarios.dtype))
    return (drawn - drawn.mean()) / (drawn.std() + 1e-30)


def _losses(risk: Risk, units: Ints) -> Floats:
    """The mean P that each unit adds in AC power flows, as far as a limit of its own has shown it."""
    mean = np.zeros(risk.problem.opf.layout.size)
    if correction := risk.problem.correction:
        mean[risk.limits.quantity] = risk.limits.side * correction.bias
    return mean[risk.problem.opf.layout.p.start + units]
