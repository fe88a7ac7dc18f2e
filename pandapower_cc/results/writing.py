"""The answer, written to the net."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandapower import pandapowerNet, reset_results

from pandapower_cc.margins.expectation import Expectation
from pandapower_cc.method.outcome import Outcome
from pandapower_cc.method.prices import error_prices
from pandapower_cc.model.arrays import Floats, max_by
from pandapower_cc.model.problem import Point
from pandapower_cc.net.case import Case
from pandapower_cc.net.costs import priced_units
from pandapower_cc.net.limits import DEGREE
from pandapower_cc.net.ratings import ratings
from pandapower_cc.net.taps import POSITION
from pandapower_cc.net.units import BALANCING, NETTED
from pandapower_cc.results.capability import shown_margins
from pandapower_cc.results.expected import sgen_columns
from pandapower_cc.results.nminus1 import outage_tables
from pandapower_cc.results.risk_table import risk_table, storable
from pandapower_cc.results.stored import settings_row, uncertainty_tables

_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "switch")
ELEMENT_TABLES = ("bus", "gen", "ext_grid", "dcline", *_BRANCHES, *NETTED, "shunt")
_CHANGE_COLUMNS = ("vm_pu", "va_degree", "p_mw", "q_mvar", "loading_percent")


def results(case: Case, outcome: Outcome, backend: str) -> dict[str, Any]:
    """Everything that a run adds to the net, by key."""
    expectation = Expectation(outcome.risk)
    by_element = {
        f"res_{name}_cc": each for name, each in _element_tables(case, outcome, expectation)
    }
    tables = _power_flow_tables(case, outcome.shown.point)
    if outcome.security:
        tables |= outage_tables(case, outcome.security, tables["res_load"])
    return {
        **tables,
        **by_element,
        **_with_prices(uncertainty_tables(case), case, outcome),
        "res_cc_risk": risk_table(case, outcome),
        "res_cc_iterations": _iterations(outcome),
        "res_cc_summary": _summary(case, outcome, expectation, backend, by_element["res_sgen_cc"]),
        "res_cost": outcome.cost,
        "OPF_converged": True,
        "converged": False,
    }


def write_results(net: pandapowerNet, new: Mapping[str, Any]) -> None:
    """Replace all results at once, so that none of an earlier run is left."""
    stale = [key for key in _own_keys(net) if key not in new]
    net.update(new)
    for key in stale:
        del net[key]


def clear_results(net: pandapowerNet) -> None:
    reset_results(net)
    write_results(net, {"OPF_converged": False, "converged": False})


def _own_keys(net: pandapowerNet) -> list[str]:
    per_element = {f"res_{name}_cc" for name in ELEMENT_TABLES}
    return [key for key in net if key.startswith("res_cc_") or key in per_element]


def _power_flow_tables(case: Case, point: Point) -> dict[str, pd.DataFrame]:
    network = case.network
    base = case.network.grid.base_mva
    power = (point.p + 1j * point.q) * base
    powers = {key: block.by_row(power) * block.sign for key, block in case.blocks.items()}
    sgen = network.tables["sgen"]
    fixed = ~sgen["controllable"] * sgen["scaling"] * (sgen["p_mw"] + 1j * sgen["q_mvar"])
    powers["sgen"] = powers["sgen"] + fixed + powers.pop("inverter")
    tables = network.result_tables(point.va, point.vm, powers)
    prices = np.full(2 * len(point.vm), np.nan) if point.prices is None else point.prices.balance
    for column, values in zip(("lam_p", "lam_q"), np.split(prices / base, 2), strict=True):
        tables["res_bus"][column] = _at_buses(case, values)
    return tables


def _at_buses(case: Case, values: Floats) -> Floats:
    """`values` of the grid's buses on the rows of `net.bus`; NaN where a bus is not in the grid."""
    return np.append(values, np.nan)[case.network.bus(case.network.tables["bus"].index)]


def _element_tables(
    case: Case, outcome: Outcome, expectation: Expectation
) -> Iterator[tuple[str, pd.DataFrame]]:
    columns = _deviations(case, outcome)
    for block in (case.blocks[key] for key in (*BALANCING, *NETTED)):
        for way, held in zip(("up", "down"), expectation.reserves, strict=True):
            columns[block.key][f"reserve_{way}_mw"] = block.by_row(
                held * case.network.grid.base_mva
            )
    for name, column in POSITION.items():
        columns[name][column] = case.network.tables[name][column]
    columns["sgen"] |= sgen_columns(case, outcome.risk)
    for (name, column), values in _tightened_limits(case, outcome):
        columns[name][column] = values
    for name in ELEMENT_TABLES:
        yield name, pd.DataFrame(columns[name], index=case.network.tables[name].index)


def _deviations(case: Case, outcome: Outcome) -> dict[str, dict[str, Floats]]:
    """Standard deviations and balancing factors, by table and column."""
    opf = outcome.risk.problem.opf
    std = outcome.risk.spread.std
    at = opf.layout
    base = opf.grid.base_mva
    columns: dict[str, dict[str, Floats]] = {name: {} for name in ELEMENT_TABLES}
    columns["bus"]["std_vm_pu"] = _at_buses(case, std[at.vm])
    columns["bus"]["std_va_degree"] = _at_buses(case, std[at.va] * DEGREE)
    for block in (case.blocks[key] for key in BALANCING):
        columns[block.key]["std_p_mw"] = block.by_row(std[at.p] * base)
        columns[block.key]["std_q_mvar"] = block.by_row(std[at.q] * base)
    for block in (case.blocks[key] for key in (*BALANCING, *NETTED)):
        columns[block.key]["participation"] = block.by_row(opf.units.participation)
    for block in (case.blocks["dcline.from"], case.blocks["dcline.to"]):
        columns["dcline"][block.column("std_q", "mvar")] = block.by_row(std[at.q] * base)
    for rated in ratings(case.network, opf.limit_current):
        loading = outcome.risk.quantities[at.flow][rated.end] / rated.rating
        worst = loading >= max_by(rated.rows, loading, len(rated.table))[rated.rows]
        deviation = np.full(len(rated.table), np.nan)
        deviation[rated.rows[worst]] = (100 * std[at.flow][rated.end] / rated.rating)[worst]
        columns[rated.table.name]["std_loading_percent"] = deviation
    return columns


def _tightened_limits(case: Case, outcome: Outcome) -> Iterator[tuple[tuple[str, str], Floats]]:
    """Each limit column of the input, with the margins taken off."""
    limits = outcome.risk.limits
    labels = case.limit_labels
    inwards = np.zeros(limits.n_limit)
    margins = shown_margins(outcome.shown, outcome.margins_at_rest)
    inwards[limits.limit_id] = -limits.side * margins * limits.scale
    by_column = labels.groupby(["et", "limit"], sort=False).indices
    for name in ELEMENT_TABLES:
        table = case.network.tables[name]
        for column in filter(_is_limit, table.columns):
            values = table[column].copy()
            mine = by_column.get((name, column), np.zeros(0, int))
            rows = labels["row"].to_numpy()[mine]
            if name == "switch":
                values[rows] = np.nan_to_num(values[rows], nan=100.0)
            values[rows] += inwards[mine]
            if column in table.source or np.isfinite(values).any():
                yield (name, column), values


def _is_limit(column: str) -> bool:
    others = ("max_i_ka", "max_step", "max_redispatch_mw")
    return column.startswith(("min_", "max_")) and column not in others and "nminus1" not in column


def _with_prices(tables: dict[str, pd.DataFrame], case: Case, outcome: Outcome) -> dict[str, Any]:
    """An error's share is its price times its size: those add up to the slope in all errors at once."""
    expected = case.problem.has_caps or case.settings.participation == "optimal"
    errors = tables["res_cc_uncertainty"]
    errors["price"] = error_prices(outcome, expected)
    worth = errors["price"] * errors["std"]
    errors["premium_share"] = worth / (worth.sum() or 1.0)
    return tables


def _iterations(outcome: Outcome) -> pd.DataFrame:
    changes = np.array([step.change for step in outcome.steps]).T
    solver_iterations = [step.solver_iterations for step in outcome.steps]
    return pd.DataFrame(
        {
            "cost": [step.cost for step in outcome.steps],
            **{f"change_{name}": row for name, row in zip(_CHANGE_COLUMNS, changes, strict=True)},
            "solver_iterations": np.array(solver_iterations, float),
            "seconds": [step.seconds for step in outcome.steps],
            "update": [step.update for step in outcome.steps],
        }
    )


def _summary(
    case: Case, outcome: Outcome, expectation: Expectation, backend: str, sgens: pd.DataFrame
) -> pd.DataFrame:
    correction = outcome.risk.problem.correction
    up, down = expectation.reserves.sum(axis=1) * case.network.grid.base_mva
    row = {
        "converged": True,
        "guarantee_met": outcome.met,
        "iterations": len(outcome.steps),
        "cost": outcome.cost,
        "deterministic_cost": outcome.steps[0].cost,
        "expected_cost": expectation.cost,
        "reserve_cost": expectation.reserve_cost,
        "reserve_up_mw": up,
        "reserve_down_mw": down,
        "expected_curtailment_mw": sgens["expected_curtailment_mw"].sum(),
        "joint_probability": float(storable(outcome.risk.joint_probability)),
        "kkt_residual": outcome.kkt_residual,
        "sigma_scale": outcome.sigma_scale,
        "nonlinear_samples": correction.draws if correction else 0,
        "diverged_probability": outcome.risk.diverged,
        "has_costs": bool(len(priced_units(case.network.tables, case.blocks))),
        "backend": backend,
        "seconds": np.nan,
    }
    return pd.DataFrame([row | settings_row(case)])
