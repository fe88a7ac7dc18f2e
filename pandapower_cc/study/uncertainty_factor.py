"""How much uncertainty a grid can carry."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pandapower import pandapowerNet

from pandapower_cc.errors import CCOPFNotConverged
from pandapower_cc.net.case import Case, read_case
from pandapower_cc.run.progress import progress_bar
from pandapower_cc.run.solving import solve_case

_PRECISION = 2e-3
"""The relative width of the bracket at which the bisection ends."""

_SMALLEST = 1e-4
_LARGEST = 1e4
"""Beyond these, the factor counts as 0 or as inf."""


def max_uncertainty_factor(net: pandapowerNet, **settings: Any) -> float:
    """The largest multiple of the forecast errors at which every limit keeps its probability.

    Found to 0.2 % by bisection, in about a dozen runs. The net is not changed.

    Parameters
    ----------
    net : pandapowerNet
    **settings
        Keywords of `runcc_opf`.

    Returns
    -------
    float
        Below 1 if the net has a shortfall. 0 if 1e-4 times the errors is too much, and inf
        if 1e4 times is not.

    Raises
    ------
    CCOPFNotConverged
        If there is no dispatch even without errors.
    """
    case = read_case(net, settings)
    with progress_bar("max_uncertainty_factor", case.settings.progress, unit=" runs") as bar:
        case = replace(case, settings=replace(case.settings, progress=False))
        solve_case(_scaled(case, 0.0))

        def carried(factor: float) -> bool:
            bar.update()
            try:
                return solve_case(_scaled(case, factor))[1].met
            except CCOPFNotConverged:
                return False

        return _largest(carried)


def _scaled(case: Case, factor: float) -> Case:
    return replace(case, problem=case.problem.with_scaled_errors(factor))


def _largest(holds: Callable[[float], bool]) -> float:
    """The largest factor that `holds`: bracketed from 1, then bisected on a log scale."""
    low = 0.0
    high = np.inf
    factor = 1.0
    while high > low * (1 + _PRECISION):
        if holds(factor):
            low = factor
        else:
            high = factor
        if high < _SMALLEST or low > _LARGEST:
            return 0.0 if low == 0 else np.inf
        if np.isinf(high):
            factor = 4 * low
        elif low == 0:
            factor = high / 4
        else:
            factor = (low * high) ** 0.5
    return low
