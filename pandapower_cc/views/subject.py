"""What a report or a summary is about: one solved net, or a schedule."""

from dataclasses import dataclass

import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.results.nminus1 import stored_outages
from pandapower_cc.results.schedule import Schedule, solved_net
from pandapower_cc.results.solved import current_summary
from pandapower_cc.results.stored import run_summary, stored_errors, stored_risk

LIMIT_KEYS = ["et", "element", "limit"]
_SUMMED = ["cost", "deterministic_cost", "expected_cost", "reserve_cost", "expected_curtailment_mw"]
_LARGEST = ["reserve_up_mw", "reserve_down_mw", "nonlinear_samples"]


@dataclass(frozen=True, eq=False)
class Subject:
    """A schedule's tables have all its steps, and its summary their sums over the hours."""

    net: pandapowerNet
    """Of a schedule, that at its riskiest step."""
    summary: pd.Series
    risk: pd.DataFrame
    outages: pd.DataFrame
    after: pd.DataFrame
    """`res_cc_risk_nminus1`."""
    errors: pd.DataFrame
    """`label`, `premium_share` and `worth`: the price times the standard deviation."""
    schedule: Schedule | None = None

    @classmethod
    def of(cls, given: pandapowerNet | Schedule) -> "Subject":
        """Raises `InputError` for a net with no current results."""
        if isinstance(given, Schedule):
            return cls._of_schedule(given)
        summary = current_summary(given)
        errors = _worth(stored_errors(given), 1.0, 0.0)
        after = given.get("res_cc_risk_nminus1", pd.DataFrame())
        return cls(given, summary, stored_risk(given), stored_outages(given), after, errors)

    @classmethod
    def _of_schedule(cls, schedule: Schedule) -> "Subject":
        steps = schedule.summary
        risk = schedule.risk
        riskiest = steps.index.isin(risk["time_step"].head(1)).argmax()
        net = solved_net(schedule, int(riskiest))
        summary = run_summary(net)
        summary[_SUMMED] = steps[_SUMMED].sum() * schedule.step_hours
        summary[_LARGEST] = steps[_LARGEST].max()
        summary["guarantee_met"] = schedule.guarantee_met
        summary["seconds"] = steps["seconds"].sum()
        summary["time_step"] = steps.index[riskiest]
        outages = (
            schedule.table("res_cc_nminus1") if "res_cc_nminus1" in net else stored_outages(net)
        )
        after = schedule.table("res_cc_risk_nminus1") if len(outages) else pd.DataFrame()
        of_step = ~risk["limit"].str.contains("_e_mwh|ramp|soc")
        tied = float((risk["price"] * risk["margin"])[~of_step].sum())
        errors = _worth(schedule.table("res_cc_uncertainty"), schedule.step_hours, tied)
        risk = risk.assign(price=risk["price"].mask(of_step, risk["price"] * schedule.step_hours))
        after = after.assign(price=after.get("price", 0.0) * schedule.step_hours)
        return cls(net, summary, risk, outages, after, errors, schedule)

    @property
    def keys(self) -> list[str]:
        """The columns that tell its limits apart."""
        return ["time_step"] * bool(self.schedule) + LIMIT_KEYS

    @property
    def has_costs(self) -> bool:
        known = self.summary.get("has_costs")
        return bool(len(self.net.poly_cost) + len(self.net.pwl_cost) if known is None else known)

    @property
    def power_unit(self) -> str:
        return "MWh" if self.schedule else "MW"

    @property
    def cost_unit(self) -> str:
        """Without costs, the run minimises generation."""
        return ("EUR" if self.schedule else "EUR/h") if self.has_costs else self.power_unit

    @property
    def premium(self) -> float:
        return float(self.summary["cost"] - self.summary["deterministic_cost"])


def _worth(errors: pd.DataFrame, hours: float, tied: float) -> pd.DataFrame:
    """What the margins of energy and ramps cost, `tied`, is shared by variance."""
    price = errors.reindex(columns=["price"], fill_value=0.0)["price"]
    variance = errors["std"] ** 2
    each = price * errors["std"] * hours + tied * variance / (variance.sum() or 1.0)
    worth = each.groupby(errors["label"].astype(str)).sum()
    table = worth.sort_values(ascending=False, kind="stable").rename("worth").reset_index()
    return table.assign(premium_share=table["worth"] / (worth.sum() or 1.0))
