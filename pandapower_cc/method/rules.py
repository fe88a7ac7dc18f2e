"""Lines 4 and 5 of Algorithm 1. Arrays have an entry per row of the limits, in p.u."""

import numpy as np

from pandapower_cc.margins.crossing import uncrossed
from pandapower_cc.margins.risk import Risk
from pandapower_cc.method.failure import NoDispatch
from pandapower_cc.model.arrays import Floats, Mask
from pandapower_cc.model.settings import Settings
from pandapower_cc.sensitivity.jacobian import SingularJacobian

_STILL_WITHIN = 0.002
"""Standard deviations within which a margin stands still: a fifth of what counts as met."""


def wanted_margins(risk: Risk, settings: Settings) -> Floats:
    """Line 4: the margins (12) and (13), times γ_g, and kept from crossing."""
    try:
        margins = risk.margins
    except SingularJacobian:
        raise NoDispatch(
            "the power flow Jacobian is singular at the dispatch: the grid is at voltage collapse"
        ) from None
    return uncrossed(risk.problem.opf, margins * risk.limits.factors(settings.gamma_g))


def moving_rows(risk: Risk, margins: Floats, wanted: Floats, settings: Settings) -> Mask:
    """Line 5: the rows that fail the stop rule.

    A given tolerance applies to every margin of its kind, as in the paper. Without one, a row
    counts only if its headroom lies between the old margin and the new. Any other row is slack
    under both or given up under both, so a further solve would return the same point.
    """
    limits = risk.limits
    change = np.abs(wanted - margins)
    still = risk.tolerance(_STILL_WITHIN)
    given = np.array(settings.tolerance_by_kind)[limits.kind] / np.abs(limits.scale)
    between = np.abs(risk.headroom - (wanted + margins) / 2) <= change / 2 + still
    return np.where(np.isnan(given), between & (change > still), change > given)
