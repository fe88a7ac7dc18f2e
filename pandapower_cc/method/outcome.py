"""What Algorithm 1 hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pandapower_cc.margins.response import Response
from pandapower_cc.margins.risk import Risk
from pandapower_cc.margins.states import expected_cost
from pandapower_cc.method.outages.findings import Security
from pandapower_cc.method.warm_start import WarmStart
from pandapower_cc.model.arrays import Floats

_SAME_RISK = 0.01
"""The relative difference in risk that the stop rule leaves."""

_SAME_COST = 1e-8
"""The relative difference in cost that the solver leaves."""


@dataclass(frozen=True, eq=False)
class Step:
    """One OPF solve."""

    cost: float
    change: Floats
    """The largest change of λ by kind, in the units of the result tables."""
    solver_iterations: int | None
    seconds: float
    update: str
    """The stage of `Acceleration` that gave this solve its margins."""
    costs: Floats
    """Of each state, per hour."""


@dataclass(frozen=True, eq=False)
class Outcome:
    risk: Risk
    margins: Floats
    """λ at the final point, as far as that point keeps it: p.u., by row of the limits."""
    steps: list[Step]
    warm_start: WarmStart
    """What Algorithm 1 found before anything was built on it, for the next similar problem."""
    kkt_residual: float = np.nan
    sigma_scale: float = 1.0
    """The factor on Σ with which the margins were computed."""
    rest: Response | None = None
    """The same dispatch with its controllers at rest, if it has some."""
    security: Security | None = None
    tie_prices: Floats | None = None
    """Of the limits between time steps, per p.u."""

    @property
    def shown(self) -> Response:
        """The state that the result tables hold."""
        return self.rest or self.risk

    @property
    def met(self) -> bool:
        """Whether the guarantee holds."""
        risk = self.risk
        return bool(risk.met[risk.limits.random].all()) and not (
            self.security and self.security.insecure
        )

    @property
    def cost(self) -> float:
        return self.shown.problem.opf.costs.total(self.shown.point.powers)

    @property
    def margins_at_rest(self) -> Floats:
        """`margins`, counted from the `shown` state."""
        if self.rest is None:
            return self.margins
        limits = self.risk.limits
        now, before = (limits.limit_headroom(each.quantities) for each in (self.rest, self.risk))
        return np.where(self.margins > 0, self.margins + now - before, 0.0).clip(0.0)

    @cached_property
    def rank(self) -> tuple[float, float]:
        """The summed risk of what falls short, and then the expected cost."""
        risk = self.risk
        cost = expected_cost(risk)
        insecure = self.security.insecure if self.security else 0
        return float(risk.probability[~risk.met].sum()) + insecure, cost


def total_rank(outcomes: Sequence[Outcome]) -> tuple[float, float]:
    """Of all steps together."""
    risk, cost = np.sum([outcome.rank for outcome in outcomes], axis=0)
    return risk, cost


def is_better(outcomes: Sequence[Outcome], others: Sequence[Outcome]) -> bool:
    """Safer, or as safe and cheaper, by more than noise."""
    risk, cost = total_rank(outcomes)
    other_risk, other_cost = total_rank(others)
    if abs(risk - other_risk) > _SAME_RISK * other_risk:
        return risk < other_risk
    return cost < other_cost - _SAME_COST * abs(other_cost)
