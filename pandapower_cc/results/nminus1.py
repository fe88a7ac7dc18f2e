"""The result tables of the outages, and the warning of those that are not secure."""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from pandapower_cc.method.outages.findings import Security, no_power_flow
from pandapower_cc.method.outages.state import LEAST_MOVE
from pandapower_cc.model.arrays import Floats, Ints, Mask, sum_by
from pandapower_cc.net.case import Case
from pandapower_cc.net.outages import Outages
from pandapower_cc.net.tables import active_power
from pandapower_cc.net.units import Block, sends
from pandapower_cc.results.risk_table import limit_prices, storable, when
from pandapower_cc.results.stored import or_empty

NO_POWER_FLOW = "no power flow"
"""Stands in the place of such an outage's riskiest limit."""

_MOST_LISTED = 5
_KEYS = ["et", "element", "limit"]
_FOUND = ("rows", "headroom", "std", "margin", "epsilon", "probability", "met")


def outage_tables(case: Case, security: Security, loads: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """`loads` is `res_load`."""
    outages = case.outages
    assert outages is not None
    findings = security.findings
    risk = _risk(outages, security)
    solved = np.array([each.solved for each in findings], bool)
    load = load_at_buses(case, loads)
    table = outages.labels.assign(
        secure=np.array([each.secure for each in findings], bool),
        binding=outages.labels.index.isin(security.binding),
        lost_load_mw=np.array([load[each.dead].sum() for each in findings], float),
    )
    by_risk = risk.sort_values("probability", ascending=False, kind="stable", ignore_index=True)
    return {
        "res_cc_nminus1": with_riskiest_limits(table, risk, "probability", solved),
        "res_cc_risk_nminus1": with_outage_labels(outages, by_risk),
        "res_cc_redispatch": with_outage_labels(outages, _redispatch(case, security)),
    }


def with_riskiest_limits(
    table: pd.DataFrame, limits: pd.DataFrame, chance: str, solved: Mask
) -> pd.DataFrame:
    """`table` has a row per outage. Each gets the first of its `limits`, with the column `chance`."""
    riskiest = limits.groupby("outage").head(1).set_index("outage").reindex(table.index)
    return table.assign(
        **{chance: np.where(solved, riskiest[chance].fillna(0.0), 1.0)},
        limit_et=riskiest["et"].fillna("").astype(object),
        limit_element=riskiest["element"].fillna(-1).astype(int),
        limit=riskiest["limit"].fillna("").where(solved, NO_POWER_FLOW).astype(object),
    )


def load_at_buses(case: Case, loads: pd.DataFrame) -> Floats:
    """In MW, at the grid's buses. `loads` is `res_load`."""
    network = case.network
    load, asymmetric, motor = (network.tables[et] for et in ("load", "asymmetric_load", "motor"))
    motors = motor["pn_mech_mw"] * motor["loading_percent"] / motor["efficiency_percent"]
    powers = [
        loads["p_mw"].reindex(load.index),
        active_power(asymmetric),
        motors * motor["scaling"],
    ]
    bus = np.concatenate([network.bus_of(table) for table in (load, asymmetric, motor)])
    return sum_by(bus[bus >= 0], np.concatenate(powers)[bus >= 0], network.grid.n_bus)


def with_outage_labels(outages: Outages, table: pd.DataFrame) -> pd.DataFrame:
    """With `outage_et` and `outage_element` in place of the numbers in the column `outage`."""
    labels = outages.labels.iloc[table["outage"]].add_prefix("outage_").reset_index(drop=True)
    return pd.concat([labels, table.drop(columns="outage").reset_index(drop=True)], axis=1)


def limit_labels(outages: Outages, rows: Ints) -> pd.DataFrame:
    """Of these rows of the limits after an outage, with their `bound`."""
    limits = outages.cases.after.opf.limits
    labels = outages.limit_labels[_KEYS].iloc[limits.limit_id[rows]].reset_index(drop=True)
    return labels.assign(bound=(limits.bound * limits.scale)[rows])


def insecure_message(table: pd.DataFrame) -> str | None:
    """`table` is `res_cc_nminus1`."""
    failed = table[~table["secure"]].sort_values("probability", ascending=False, kind="stable")
    if failed.empty:
        return None
    lines = [f"{len(failed)} of {len(table)} outages are not secure: see res_cc_nminus1."]
    for row in failed.head(_MOST_LISTED).to_dict("records"):
        limit = f"{row['limit_et']} {row['limit_element']}, {row['limit']}"
        broken = f"{limit} is broken with probability {row['probability']:.3g}"
        cause = f"there is {NO_POWER_FLOW}" if row["limit"] == NO_POWER_FLOW else broken
        lines.append(f"  {when(row)}without {row['et']} {row['element']}: {cause}")
    if len(failed) > _MOST_LISTED:
        lines.append(f"  and {len(failed) - _MOST_LISTED} more")
    advice = "wider limits after an outage (max_loading_nminus1_percent and its kin)"
    return "\n".join([*lines, f"What would help: {advice}, or max_redispatch_mw."])


def _risk(outages: Outages, security: Security) -> pd.DataFrame:
    """A row for each outage and limit within reach. A branch shows its riskier end."""
    findings = [no_power_flow(np.zeros(0, int)), *security.findings]
    found = {name: np.concatenate([getattr(each, name) for each in findings]) for name in _FOUND}
    rows = found["rows"]
    limits = outages.cases.after.opf.limits
    unit = np.abs(limits.scale[rows])
    kept = np.minimum(found["margin"], found["headroom"].clip(0.0))
    table = limit_labels(outages, rows).assign(
        value=(limits.bound[rows] - limits.side[rows] * found["headroom"]) * limits.scale[rows],
        std=found["std"] * unit,
        margin=kept * unit,
        epsilon=found["epsilon"],
        probability=storable(found["probability"]),
        met=found["met"],
        shortfall=np.where(found["met"], 0.0, (found["margin"] - found["headroom"]) * unit),
        price=np.concatenate([[], *(_prices(security, k) for k in range(len(security.findings)))]),
        outage=np.repeat(np.arange(len(findings)) - 1, [len(each.rows) for each in findings]),
    )
    return table.drop_duplicates(["outage", *_KEYS])


def _prices(security: Security, number: int) -> Floats:
    """Of the rows of one outage's finding."""
    listed = security.findings[number].rows
    if number not in security.states:
        return np.zeros(len(listed))
    rows, risk = security.states[number]
    return pd.Series(limit_prices(risk), rows).reindex(listed, fill_value=0.0).to_numpy()


def _redispatch(case: Case, security: Security) -> pd.DataFrame:
    """The change of each unit's own `p_mw`."""
    actions = []
    for outage, moves in sorted(security.redispatch.items()):
        for block in case.blocks.values():
            for at in np.flatnonzero(np.abs(moves[block.units]) > LEAST_MOVE):
                p_mw = _sign(block) * moves[block.units[at]] * case.network.grid.base_mva
                actions.append((outage, block.table.name, block.table.index[block.rows[at]], p_mw))
    dtypes = {"outage": int, "et": object, "element": int, "p_mw": float}
    return pd.DataFrame(actions, columns=list(dtypes)).astype(dtypes)


def stored_outages(net: pandapowerNet) -> pd.DataFrame:
    """`res_cc_nminus1`, as Excel does not keep it; empty if the run had no outages."""
    dtypes = {"et": object, "element": int, "secure": bool, "binding": bool}
    dtypes |= {"lost_load_mw": float, "probability": float}
    dtypes |= {"limit_et": object, "limit_element": int, "limit": object}
    return or_empty(net, "res_cc_nminus1", dtypes).fillna({"limit_et": "", "limit": ""})


def stored_redispatch(net: pandapowerNet) -> pd.DataFrame:
    dtypes = {"outage_et": object, "outage_element": int, "et": object, "element": int}
    return or_empty(net, "res_cc_redispatch", dtypes | {"p_mw": float})


def stored_moves(net: pandapowerNet, case: Case) -> dict[tuple[str, int], Floats]:
    """By the outage's table and index, each unit's redispatch in p.u."""
    moves: dict[tuple[str, int], Floats] = {}
    for row in stored_redispatch(net).itertuples():
        own = moves.setdefault(
            (row.outage_et, row.outage_element), np.zeros(len(case.problem.opf.units))
        )
        for block in (each for each in case.blocks.values() if each.table.name == row.et):
            mine = block.table.index[block.rows] == row.element
            mine &= sends(block) if block.side else True
            own[block.units[mine]] = _sign(block) * row.p_mw / case.network.grid.base_mva
    return moves


def _sign(block: Block) -> float:
    """A dcline's p_mw is what its from end takes in, and negative if it flows backwards."""
    return -1.0 if block.side == "from" else block.sign
