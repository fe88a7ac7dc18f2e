"""What saturation adds to the moments of every quantity.

They are sampled, and serve the result tables and the choice of rows. No margin near its limit
rests on them. `steps` are the voltage steps of saturated buses: shape (buses, scenarios), in p.u.
"""

import numpy as np

from pandapower_cc.margins.deviations import Deviations
from pandapower_cc.model.arrays import Floats
from pandapower_cc.sensitivity.variances import Moments

_MOST_VALUES = 1e6
"""Bounds draws times quantities, as long as that leaves `_FEWEST_DRAWS`."""

_FEWEST_DRAWS = 32


def saturated_moments(
    model: Deviations, linear: Moments, scenarios: Floats, steps: Floats
) -> Moments:
    """The mean is that of all scenarios. The variances have the `linear` ones as control variates."""
    size = len(linear.mean)
    count = max(int(_MOST_VALUES / size), _FEWEST_DRAWS)
    mean = model.outputs(None, steps.mean(axis=1, keepdims=True, dtype=float))[:, 0]
    drawn = np.random.default_rng(0).permutation(len(scenarios))[:count]
    plain = model.outputs(scenarios[drawn])
    total = plain + model.outputs(None, steps[:, drawn])
    plain -= plain.mean(axis=1, keepdims=True)
    total -= total.mean(axis=1, keepdims=True)
    of_plain = _product(plain, plain)
    slope = _product(plain, total) / (of_plain + 1e-300)
    exact = np.r_[linear.variance, linear.across_variance]
    variance = np.maximum(_product(total, total) + slope**2 * (exact - of_plain), 0.0)
    # A flow's two parts keep their correlation.
    growth = np.sqrt(variance / (exact + 1e-300))
    flows = model.layout.flow
    return Moments(
        mean=linear.mean + mean[:size],
        across_mean=linear.across_mean + mean[size:],
        variance=variance[:size],
        across_variance=variance[size:],
        across_covariance=linear.across_covariance * growth[flows] * growth[size:],
    )


def step_reach(model: Deviations, steps: Floats) -> Floats:
    """How far the steps move each output, if all buses take their largest one at once."""
    extremes = np.column_stack([steps.min(axis=1), steps.max(axis=1)])
    return np.abs(model.outputs(None, extremes)).max(axis=1)


def _product(first: Floats, second: Floats) -> Floats:
    """Row by row, the mean over the draws: the covariance of centred rows."""
    return np.einsum("ij,ij->i", first, second) / first.shape[1]
