"""What a count of violations in so many draws says about their probability."""

import numpy as np
from scipy.special import bdtrc, betaincinv

from pandapower_cc.model.arrays import Floats


def clopper_pearson(hits: Floats, draws: int, confidence: float) -> tuple[Floats, Floats]:
    """The exact two-sided interval of each probability."""
    outside = (1 - confidence) / 2
    low = betaincinv(np.maximum(hits, 1), draws - hits + 1, outside)
    high = betaincinv(hits + 1, np.maximum(draws - hits, 1), 1 - outside)
    return np.where(hits > 0, low, 0.0), np.where(hits < draws, high, 1.0)


def chance_of_rate(rate: Floats | float, draws: int, probability: Floats | float) -> Floats:
    """How often an event of this `probability` comes at `rate` or more in so many draws."""
    return bdtrc(np.round(np.multiply(rate, draws)) - 1, draws, probability)
