"""Forecast errors by label, as users state them."""

from dataclasses import dataclass

from pandapower_cc.model.arrays import Floats


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The joint distribution of forecast errors, in MW and Mvar.

    A label names the P of an element, as `load.3` or `sgen.0`, or its Q, as `load.3.q_mvar`.
    `bus.7` and `bus.7.q_mvar` stand for extra demand at a bus. An error is the actual power less
    the forecast, in the element's own sign. The covariance is `diag(own_std²) + factors factorsᵀ`.
    """

    labels: tuple[str, ...]
    mean: Floats
    own_std: Floats
    factors: Floats
