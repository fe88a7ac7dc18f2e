"""Which outages enter the OPF next."""

from collections.abc import Mapping

import numpy as np

from pandapower_cc.method.opf_step.conflict import excess_weights
from pandapower_cc.method.outages.findings import Finding
from pandapower_cc.model.arrays import Ints
from pandapower_cc.model.outage import Contingencies


def ranked(findings: Mapping[int, Finding], cases: Contingencies, short: Ints) -> list[int]:
    """For each limit the outage that breaks it most, the largest violations first.

    `short` are the quantities that lack margin with no outage at all, which is none's fault.
    Outages with no power flow come once there is no other.
    """
    weights = excess_weights(cases.after.opf)
    inherited = np.isin(cases.after.opf.limits.quantity, short)
    worst: dict[int, tuple[float, int]] = {}
    blamed = []
    for number, found in findings.items():
        lack = np.maximum(found.margin - found.headroom, 1e-12) * weights[found.rows]
        counts = ~found.met & ~(inherited[found.rows] & (found.headroom > 0))
        blamed += [number] * bool(counts.any())
        for row, size in zip(found.rows[counts].tolist(), lack[counts].tolist(), strict=True):
            worst[row] = max(worst.get(row, (0.0, 0)), (size, number))
    first = [number for _, number in sorted(worst.values(), reverse=True)]
    others = blamed if cases.redispatch.any() else []  # each needs an action of its own
    unsolved = [number for number, found in findings.items() if not found.solved]
    return list(dict.fromkeys([*first, *others])) or unsolved
