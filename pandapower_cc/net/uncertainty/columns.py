"""From the net's columns or an `Uncertainty` to errors at the grid's buses."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.model.arrays import Floats, Ints, sum_by
from pandapower_cc.model.forecast import ForecastErrors
from pandapower_cc.model.settings import Settings, is_number
from pandapower_cc.net.controllers import is_controlled
from pandapower_cc.net.network import Network
from pandapower_cc.net.tables import Table, Tables
from pandapower_cc.net.uncertainty import MAX_DENSE_LABELS, Uncertainty, factorised, square_matrix
from pandapower_cc.net.uncertainty.labels import UNCERTAIN, Sources, resolve
from pandapower_cc.net.units import Blocks

logger = logging.getLogger(__name__)

DEFAULT_STD_PERCENT = 5.0

_Q_REACH = 4.0
"""Standard deviations. A limit of Q beyond these clips one draw in 30,000."""

_COLUMNS = ("std_p_percent", "std_p_mw", "std_q_mvar")


def std_percent_used(tables: Tables, settings: Settings) -> float | None:
    """The keyword, or its default where no uncertainty is given anywhere."""
    columns = (tables[name][column] for name in UNCERTAIN for column in _COLUMNS)
    given = settings.std_percent is not None or settings.uncertainty is not None
    if given or not all(np.isnan(column).all() for column in columns):
        return settings.std_percent
    logger.warning(
        "no forecast errors given: assuming std_percent=%g on all fixed loads and sgens",
        DEFAULT_STD_PERCENT,
    )
    return DEFAULT_STD_PERCENT


def read_uncertainty(tables: Tables, settings: Settings, faults: list[Fault]) -> Uncertainty:
    """The given `Uncertainty`, or else that of the net's columns. Adds to `faults`."""
    correlated = not (is_number(settings.correlation) and settings.correlation == 0)
    if isinstance(settings.uncertainty, Uncertainty):
        given = {"std_percent": settings.std_percent is not None, "correlation": correlated}
        faults.extend(
            Fault("cannot be combined with uncertainty", column=k) for k in given if given[k]
        )
        return settings.uncertainty
    if settings.uncertainty is not None:
        problem = f"must be a pandapower_cc.Uncertainty, not {type(settings.uncertainty).__name__}"
        faults.append(Fault(problem, column="uncertainty"))
    stds: dict[str, float] = {}
    for name in UNCERTAIN:
        stds |= _column_stds(tables[name], settings.std_percent)
    size = len(stds)
    independent = Uncertainty(
        tuple(stds), np.zeros(size), np.fromiter(stds.values(), float), np.zeros((size, 0))
    )
    try:
        return _correlated(tables, independent, settings.correlation) if correlated else independent
    except InputError as error:
        faults.extend(error.faults)
        return independent


def _column_stds(table: Table, std_percent: float | None) -> dict[str, float]:
    """A Q error of 0 is kept, because it says that Q does not follow P."""
    percent = table["std_p_percent"]
    scaling = np.abs(table["scaling"])
    if std_percent is not None:
        percent = np.where(np.isnan(percent) & ~table["controllable"], std_percent, percent)
    relative = percent / 100 * np.abs(table["p_mw"])
    p = np.where(np.isnan(table["std_p_mw"]), relative, table["std_p_mw"])
    by_label: dict[str, float] = {}
    for part, stds in (("", p * scaling), (".q_mvar", table["std_q_mvar"] * scaling)):
        in_service = np.where(table.in_service, stds, np.nan)
        for index, std in zip(table.index.tolist(), in_service.tolist(), strict=True):
            if std >= 0:
                by_label[f"{table.name}.{index}{part}"] = std
    return by_label


def _correlated(tables: Tables, independent: Uncertainty, correlation: Any) -> Uncertainty:
    """`independent` with a correlation: a matrix, or one number between all errors of P."""
    std = independent.own_std
    if is_number(correlation):
        tied = np.flatnonzero((std > 0) & ["q_mvar" not in label for label in independent.labels])
        own, factors = _equicorrelation(len(tied), correlation)
    else:
        tied, own, factors = _correlation_matrix(tables, independent, correlation)
    all_own = np.ones(len(std))
    all_factors = np.zeros((len(std), factors.shape[1]))
    all_own[tied] = own
    all_factors[tied] = factors
    return replace(independent, own_std=std * all_own, factors=std[:, None] * all_factors)


def _equicorrelation(size: int, rho: float) -> tuple[Floats, Floats]:
    """`own_std` and `factors` of `size` errors of variance 1, all correlated by `rho`."""
    if rho >= 0:
        return np.full(size, np.sqrt(1 - rho)), np.full((size, 1), np.sqrt(rho))
    lowest = 1 + (size - 1) * rho
    if lowest < -1e-12:
        problem = f"is too negative for {size} errors; the smallest eigenvalue is {lowest:.6g}"
        raise InputError([Fault(problem, column="correlation", value=rho)])
    if size > MAX_DENSE_LABELS:
        problem = f"may be negative for at most {MAX_DENSE_LABELS:,} errors, not {size:,}"
        raise InputError([Fault(problem, column="correlation", value=rho)])
    common = (np.sqrt(max(lowest, 0.0)) - np.sqrt(1 - rho)) / max(size, 1)
    return np.zeros(size), np.sqrt(1 - rho) * np.eye(size) + common


def _correlation_matrix(
    tables: Tables, independent: Uncertainty, correlation: Any
) -> tuple[Floats, Floats, Floats]:
    """Labels of elements that have no error are left out; errors with no label stay independent."""
    labels, matrix = square_matrix(correlation, None, "correlation")
    faults: list[Fault] = []
    for at in np.flatnonzero(np.abs(matrix.diagonal() - 1) > 1e-6):
        faults.append(Fault("the diagonal must be 1", "correlation", labels[at]))
    standard = resolve(tables, labels, "correlation", faults).labels
    if faults:
        raise InputError(faults)
    own, factors = factorised(matrix, "correlation")
    position = {label: at for at, label in enumerate(independent.labels)}
    tied = np.array([position.get(label, -1) for label in standard])
    return tied[tied >= 0], own[tied >= 0], factors[tied >= 0]


def injection_matrix(network: Network, sources: Sources) -> sparse.csc_array:
    """See `ForecastErrors.injection`. Errors of dead elements enter nowhere."""
    buses = {name: network.bus_of(network.tables[name]) for name in UNCERTAIN}
    buses["bus"] = network.bus(network.tables["bus"].index)
    return _powers(network, sources, buses, network.grid.n_bus)


def unit_matrix(network: Network, blocks: Blocks, sources: Sources) -> sparse.csc_array:
    """See `ForecastErrors.of_units`."""
    n_unit = sum(len(block.units) for block in blocks.values())
    units = {name: blocks[name].by_row(np.arange(n_unit), -1) for name in UNCERTAIN}
    return _powers(network, sources, units, n_unit)


def inverter_matrix(network: Network, blocks: Blocks, sources: Sources) -> sparse.csc_array | None:
    """See `ForecastErrors.of_inverters`."""
    block = blocks["inverter"]
    if not len(block.rows):
        return None
    places = np.full(len(block.table), -1)
    places[block.rows] = np.arange(len(block.rows))
    return _powers(network, sources, {"sgen": places}, len(block.rows))[: len(block.rows)]


def _powers(
    network: Network, sources: Sources, places: dict[str, Ints], n_place: int
) -> sparse.csc_array:
    """The p.u. of [P, Q] at each place per MW of each error. `places` are by table row, or -1."""
    size = len(sources.row)
    reactive = sources.reactive
    place = np.full(size, -1)
    p = (~reactive).astype(float)
    q = reactive.astype(float)
    for name, by_row in places.items():
        mine = np.flatnonzero(sources.et == name)
        rows = sources.row[mine]
        place[mine] = by_row[rows]
        if name != "bus":
            follows = ~np.isin(rows, rows[reactive[mine]])
            q[mine[follows]] = _q_per_p(network.tables[name])[rows[follows]]
            q[mine[is_controlled(network.tables[name])[rows]]] = 0.0
    sign = np.where(sources.et == "sgen", 1.0, -1.0) / network.grid.base_mva
    live = np.flatnonzero(place >= 0)
    entries = (np.r_[place[live], n_place + place[live]], np.tile(live, 2))
    values = np.r_[(sign * p)[live], (sign * q)[live]]
    return sparse.csc_array((values, entries), (2 * n_place, size))


def _q_per_p(table: Table) -> Floats:
    """Where the OPF chooses Q freely, the unit holds that Q, and `q_mvar` means nothing."""
    p = table["p_mw"]
    q = table["q_mvar"]
    follows = ~table["controllable"] | table["constant_power_factor"]
    return np.divide(q, p, out=np.zeros(len(p)), where=follows & (p != 0))


def clipped_q_faults(network: Network, sources: Sources, errors: ForecastErrors) -> list[Fault]:
    """Under `enforce_q_lims`, `runpp` clips an sgen's `q_mvar` to its limits. A run does not."""
    table = network.tables["sgen"]
    n_bus = network.grid.n_bus
    mine = sources.et == "sgen"
    q_per_error = abs(errors.injection[n_bus:]).sum(axis=0) * network.grid.base_mva
    sizes = q_per_error * (np.abs(errors.mean) + _Q_REACH * errors.std)
    reach = sum_by(sources.row[mine], sizes[mine], len(table))
    reach /= np.where(table["scaling"] != 0, np.abs(table["scaling"]), 1.0)
    beyond = np.fmax(table["q_mvar"] - table["max_q_mvar"], table["min_q_mvar"] - table["q_mvar"])
    has_limit = ~np.isnan(beyond)
    # The OPF may take a controllable sgen's Q to its limit, where any error is clipped.
    clipped = np.where(table["controllable"], has_limit & (reach > 0), beyond + reach > 0)
    problem = (
        "with enforce_q_lims=True, runpp would clip this Q, or its error, to min_q_mvar and "
        "max_q_mvar. That is not modelled: widen or remove these limits, or set std_q_mvar to 0"
    )
    return table.faults(
        clipped & (network.bus_of(table) >= 0) & ~is_controlled(table), "q_mvar", problem
    )
