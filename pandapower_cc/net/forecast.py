"""From the net's columns or an `Uncertainty` to errors at the grid's buses."""

import logging

import numpy as np
from scipy import sparse

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Floats
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.settings import Settings
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table, Tables
from pandapower_cc.net.uncertainty import Uncertainty

logger = logging.getLogger(__name__)

DEFAULT_STD_PERCENT = 5.0
_UNCERTAIN = ("load", "sgen")
_COLUMNS = ("std_p_percent", "std_p_mw", "std_q_mvar")


def std_percent_used(tables: Tables, settings: Settings) -> float | None:
    """The keyword, or its default where no uncertainty is given anywhere."""
    columns = (tables[name][column] for name in _UNCERTAIN for column in _COLUMNS)
    given = settings.std_percent is not None or settings.uncertainty is not None
    if given or not all(np.isnan(column).all() for column in columns):
        return settings.std_percent
    logger.warning(
        "no forecast errors given: assuming std_percent=%g on all fixed loads and sgens",
        DEFAULT_STD_PERCENT,
    )
    return DEFAULT_STD_PERCENT


def read_uncertainty(tables: Tables, settings: Settings, faults: list[Fault]) -> Uncertainty:
    if isinstance(settings.uncertainty, Uncertainty):
        if settings.std_percent is not None:
            problem = "cannot be combined with uncertainty"
            faults.append(Fault(problem, column="std_percent", value=settings.std_percent))
        return settings.uncertainty
    if settings.uncertainty is not None:
        problem = f"must be a pandapower_cc.Uncertainty, not {type(settings.uncertainty).__name__}"
        faults.append(Fault(problem, column="uncertainty"))
    stds: dict[str, float] = {}
    for name in _UNCERTAIN:
        stds |= _column_stds(tables[name], settings.std_percent)
    size = len(stds)
    return Uncertainty(
        tuple(stds), np.zeros(size), np.array(list(stds.values())), np.zeros((size, 0))
    )


def _column_stds(table: Table, std_percent: float | None) -> dict[str, float]:
    """A Q error of 0 is kept, because it says that Q does not follow P."""
    percent, scaling = table["std_p_percent"], np.abs(table["scaling"])
    if std_percent is not None:
        percent = np.where(np.isnan(percent) & ~table["controllable"], std_percent, percent)
    p = np.where(
        np.isnan(table["std_p_mw"]), percent / 100 * np.abs(table["p_mw"]), table["std_p_mw"]
    )
    p, q, index = p * scaling, table["std_q_mvar"] * scaling, table.index
    has_p, has_q = table.in_service & (p >= 0), table.in_service & (q >= 0)
    return {
        **{
            f"{table.name}.{i}": std for i, std in zip(index[has_p].tolist(), p[has_p], strict=True)
        },
        **{
            f"{table.name}.{i}.q_mvar": std
            for i, std in zip(index[has_q].tolist(), q[has_q], strict=True)
        },
    }


def place_errors(network: Network, uncertainty: Uncertainty, faults: list[Fault]) -> ForecastErrors:
    """Errors of dead elements enter nowhere."""
    n_bus, size = network.grid.n_bus, len(uncertainty.labels)
    parts = [label.split(".") for label in uncertainty.labels]
    et = np.array([part[0] for part in parts], object)
    element = np.array([int(part[1]) for part in parts], np.int64)
    reactive = np.array([len(part) > 2 for part in parts], bool)
    bus, p, q = np.full(size, -1), (~reactive).astype(float), reactive.astype(float)
    for name in (*_UNCERTAIN, "bus"):
        table, mine = network.tables[name], np.flatnonzero(et == name)
        rows = table.positions(element[mine])
        for at in mine[rows < 0]:
            faults.append(
                Fault(f"there is no such {name}", column="label", value=uncertainty.labels[at])
            )
        mine, rows = mine[rows >= 0], rows[rows >= 0]
        bus[mine] = (network.bus(table.index) if name == "bus" else network.bus_of(table))[rows]
        if name != "bus":
            follows = ~np.isin(rows, rows[reactive[mine]])
            q[mine[follows]] = _q_per_p(table)[rows[follows]]
    sign = np.where(et == "sgen", 1.0, -1.0) / network.grid.base_mva
    live = np.flatnonzero(bus >= 0)
    entries = (np.r_[bus[live], n_bus + bus[live]], np.tile(live, 2))
    injection = sparse.csc_array(
        (np.r_[(sign * p)[live], (sign * q)[live]], entries), (2 * n_bus, size)
    )
    return ForecastErrors(injection, uncertainty.mean, uncertainty.own_std, uncertainty.factors)


def _q_per_p(table: Table) -> Floats:
    p, q = table["p_mw"], table["q_mvar"]
    return np.divide(q, p, out=np.zeros(len(p)), where=p != 0)
