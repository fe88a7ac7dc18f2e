"""What is known of the errors' distribution, as a map between ε and a distance or a count.

A history only estimates the distribution. Margins from one are widened until, with `CONFIDENCE`,
a limit's risk on fresh observations is at most `LEEWAY` times its ε.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from pandapower_cc.model.arrays import Floats, Ints

CONFIDENCE = 0.99
"""For each limit. Several bind in most runs, so 95 % would miss in many of them."""

FITTED_CONFIDENCE = 0.999
"""For estimated moments. An OPF seeks out the directions in which their variance is too small."""

LEEWAY = 1.25
"""With this, a long history costs nothing: from 100 / ε rows or so its margins are the plain ones."""

_TABULATED_SCORES = np.r_[-3.0, -1.0, np.linspace(0.0, 4.0, 161), 6.0, 10.0]
"""The scores between which tolerance factors are interpolated."""

_FAR = 1e6
"""A score beyond every margin, up to which the table is continued as a straight line."""


@dataclass(frozen=True)
class Distribution:
    """`name` is "normal", "unimodal", "any", "empirical" or "shaped".

    Errors are shaped by a SciPy distribution, by clips, or by the saturation of units.
    """

    name: str = "normal"
    observations: float | None = None
    """The length of the history that it was estimated from."""

    @property
    def sampled(self) -> bool:
        """Whether margins are quantiles over scenarios, and not multiples of a deviation."""
        return self.name in ("shaped", "empirical")

    def score(self, epsilon: Floats) -> Floats:
        """z(ε): the margin in standard deviations. A sampled distribution counts as normal here."""
        known = _score(self.name, epsilon)
        if self.observations is None:
            return known
        true, estimated = _tolerance_factors(self.observations)
        return np.maximum(known, np.interp(_score(self.name, LEEWAY * epsilon), true, estimated))

    def widening(self, epsilon: float) -> float:
        """The factor by which the estimate's error widens the margin for ε."""
        level = np.array(min(epsilon, 0.1))
        return float(self.score(level) / _score(self.name, level))

    def tail(self, score: Floats) -> Floats:
        """The inverse of `score`."""
        known = _tail(self.name, score)
        if self.observations is None:
            return known
        true, estimated = _tolerance_factors(self.observations)
        return np.maximum(known, _tail(self.name, np.interp(score, estimated, true)) / LEEWAY)

    def stretch(self, epsilon: float, share: float = 0.0) -> float:
        """The factor on the errors' deviations at which a part ε of all draws passes the margin.

        It is 1 for a normal that is known. A `share` above ε brings that part beyond it instead.
        """
        if self.name == "empirical":
            return 1.0
        level = min(epsilon, 0.1)  # towards 0.5 the ratio is one of two zeros
        return float(self.score(np.array(level)) / -ndtri(max(level, share)))

    def allowed(self, epsilon: Floats, count: int, stretch: float = 1.0) -> Ints:
        """How many of `count` scenarios, drawn with `stretch`, may lie beyond the margin for ε."""
        if self.name == "empirical":
            within = np.searchsorted(_history_risks(count), epsilon * (1 + 1e-9))
        else:
            share = epsilon if self.sampled else ndtr(-self.score(epsilon) / stretch)
            within = np.floor(share * (count + 1) + 1e-9).astype(np.int64)
        return within.clip(1, count) - 1

    def probability(self, beyond: Ints, count: int, stretch: float = 1.0) -> Floats:
        """The inverse of `allowed`: the risk of a limit that so many scenarios break."""
        if self.name == "empirical":
            return _history_risks(count)[np.minimum(beyond, count)]
        share = beyond / count
        if self.sampled:
            return share
        return np.where(beyond > 0, self.tail(-stretch * ndtri(share)), 0.0)


def observations_needed(epsilon: float, limits: int = 1) -> int:
    """The shortest history whose extremes vouch for ε on so many binding limits together."""
    short = limits - 1
    enough = int(np.ceil((2 * limits + 5) / epsilon))
    while enough - short > 1:
        middle = (short + enough) // 2
        if _risk(np.array(limits), middle) <= epsilon:
            enough = middle
        else:
            short = middle
    return enough


def _score(name: str, epsilon: Floats) -> Floats:
    """The bounds are Cantelli's, and the one-sided one of Vysochanskij and Petunin."""
    if name == "any":
        return np.sqrt(1 / epsilon - 1)
    if name == "unimodal":
        near = np.sqrt(3 * (1 - epsilon) / (1 + 3 * epsilon))
        return np.where(epsilon <= 1 / 6, np.sqrt(np.abs(4 / (9 * epsilon) - 1)), near)
    return -ndtri(epsilon)


def _tail(name: str, score: Floats) -> Floats:
    """The inverse of `_score`."""
    if name not in ("any", "unimodal"):
        return ndtr(-score)
    cantelli = 1 / (1 + score.clip(0.0, 1e100) ** 2)
    if name == "any":
        return cantelli
    return np.maximum(4 / 9 * cantelli, 4 / 3 * cantelli - 1 / 3)


@lru_cache(maxsize=16)
def _tolerance_factors(count: float) -> tuple[Floats, Floats]:
    """Scores z, and for each the k at which x̄ + k s lies above μ + z σ with `FITTED_CONFIDENCE`.

    This is the one-sided normal tolerance bound, a quantile of the noncentral t distribution.
    """
    from scipy.stats import nct

    root = np.sqrt(count)
    factors = nct.ppf(FITTED_CONFIDENCE, count - 1, _TABULATED_SCORES * root) / root
    far = _FAR * factors[-1] / _TABULATED_SCORES[-1]
    return np.append(_TABULATED_SCORES, _FAR), np.append(factors, far)


@lru_cache(maxsize=16)
def _history_risks(count: int) -> Floats:
    """The risk of a limit that 0, 1, … `count` observations break."""
    return np.append(_risk(np.arange(1, count + 1), count), 1.0)


def _risk(rank: Ints, count: int) -> Floats:
    """The chance to exceed the `rank`-th largest of `count` observations follows a beta law.

    This is its mean, or its upper confidence bound over `LEEWAY` where that is larger.
    """
    bound = betaincinv(rank, count + 1 - rank, CONFIDENCE)
    return np.maximum(rank / (count + 1), bound / LEEWAY)
