"""The net's controllers, as further columns of the tables whose rows they move."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower import control, pandapowerNet
from pandapower.control.controller.DERController import DERController
from pandapower.control.controller.shunt_control import DiscreteShuntController

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Ints, Mask
from pandapower_cc.net.inverter_laws import Law, description, is_constant, unknown_parts
from pandapower_cc.net.tables import Table, Tables

PREFIX = "control_"
"""Of the columns. `control_index` is the controller's, and NaN where a row has none."""

_MOST_LISTED = 10

_MODELLED = "ContinuousTapControl, DiscreteTapControl, DiscreteShuntController and DERController"

_Cells = dict[str, Any]


class _Refused(Exception):
    """Why one controller cannot be modelled."""


def acting(net: pandapowerNet) -> pd.DataFrame:
    """The rows of `net.controller` that are in service, and do more than feed data."""
    table = net.get("controller", pd.DataFrame())
    if not len(table) or "object" not in table:
        return pd.DataFrame(columns=["object", "level"])
    in_service = table.get("in_service", pd.Series(True, table.index))
    feeds = np.array([_only_feeds(each) for each in table["object"]], bool)
    return table[in_service.to_numpy(bool, na_value=True) & ~feeds]


def is_controlled(table: Table) -> Mask:
    return ~np.isnan(table.columns.get(f"{PREFIX}index", np.full(len(table), np.nan)))


def controller_doubts(net: pandapowerNet) -> Iterator[Fault]:
    """For a run in which they do not act."""
    by_class = defaultdict(list)
    for index, controller in acting(net)["object"].items():
        if not _is_idle(net, controller):
            by_class[type(controller).__name__].append(str(index))
    for name, indices in by_class.items():
        listed = ", ".join(indices[:_MOST_LISTED]) + ", ..." * (len(indices) > _MOST_LISTED)
        yield Fault(
            f"controller {listed} ({name}) does not act in this run, so the dispatch and its "
            "guarantee are those of a grid without it. Pass run_control=True, or take it out of "
            "service to accept that"
        )


def with_controllers(net: pandapowerNet, tables: Tables, faults: list[Fault]) -> Tables:
    """`tables` with the columns of the controllers that can be modelled. The others go to `faults`."""
    tables = dict(tables)
    rows = acting(net)
    laws: dict[str, Law] = {}
    for index, controller in rows["object"].items():
        try:
            if type(controller) not in _READERS:
                raise _Refused(f"is not modelled: run_control=True knows {_MODELLED}")
            name, labels = _elements(controller)
            at = _rows(tables, name, labels)
            cells = _READERS[type(controller)](controller, tables, at, laws)
            tables[name] = _filled(tables[name], at, cells | {"index": index})
        except _Refused as refusal:
            faults.append(Fault(f"this {type(controller).__name__} {refusal}", "controller", index))
    if len({str(np.unique(level)) for level in rows.get("level", ())}) > 1:
        problem = "controllers on different levels do not all end at rest: give them one level"
        faults.append(Fault(problem, "controller", column="level"))
    return tables


def _only_feeds(controller: Any) -> bool:
    """A `DERController` is a `ConstControl` too."""
    steps = ("control_step", "is_converged")
    return isinstance(controller, control.ConstControl) and all(
        getattr(type(controller), name) is getattr(control.ConstControl, name) for name in steps
    )


def _is_idle(net: pandapowerNet, controller: Any) -> bool:
    """Whether all that it could move is out of service."""
    if type(controller) not in _READERS:
        return False
    name, labels = _elements(controller)
    return not net[name]["in_service"].reindex(labels, fill_value=False).any()


def _elements(controller: Any) -> tuple[str, Ints]:
    if isinstance(controller, DiscreteShuntController):
        return "shunt", np.ravel(controller.shunt_index)
    return controller.element, np.ravel(controller.element_index)


def _rows(tables: Tables, name: str, labels: Ints) -> Ints:
    if name not in ("trafo", "trafo3w", "shunt", "sgen"):
        raise _Refused(f"is not modelled on a {name}")
    table = tables[name]
    rows = table.positions(labels)
    if (rows < 0).any():
        raise _Refused(f"moves {name} {labels[rows < 0][0]}, which is not in the net")
    taken = rows[is_controlled(table)[rows]]
    if len(taken):
        other = int(table[f"{PREFIX}index"][taken[0]])
        raise _Refused(f"fights controller {other} over {table.listed(taken)}")
    return rows


def _filled(table: Table, rows: Ints, cells: _Cells) -> Table:
    """Rows that are out of service stay without a controller."""
    live = table.in_service[rows]
    columns = dict(table.columns)
    for name, values in cells.items():
        blank = np.full(len(table), np.nan, object if name == "law" else float)
        column = columns[PREFIX + name] = columns.get(PREFIX + name, blank).copy()
        column[rows[live]] = np.broadcast_to(np.asarray(values), len(rows))[live]
    return replace(table, columns=columns)


def _tap(controller: Any, table: Table, rows: Ints) -> _Cells:
    """What both tap controllers share. `rate` has the sign with which they raise the voltage."""
    step = table["tap_step_percent"][rows]
    sides = table["tap_side"][rows]
    known = np.isfinite(step * (table["tap_max"] - table["tap_min"])[rows]) & (step != 0)
    if not (known & np.isin(sides, ["hv", "mv", "lv"]))[table.in_service[rows]].all():
        raise _Refused("needs tap_side, tap_min, tap_max and tap_step_percent on its transformer")
    turned = np.cos(np.radians(np.nan_to_num(table["tap_step_degree"][rows]))) < 0
    flips = (sides == "hv") ^ (controller.side == "hv") ^ (step < 0) ^ turned
    position = table["tap_pos"][rows]
    return {
        "bus": table[f"{controller.side}_bus"][rows],
        "rate": np.where(flips, -1.0, 1.0),
        "start": np.where(np.isnan(position), table["tap_neutral"][rows], position),
    }


def _discrete_tap(controller: Any, tables: Tables, rows: Ints, _: Any) -> _Cells:
    band = _band(controller.vm_lower_pu, controller.vm_upper_pu)
    return _tap(controller, tables[controller.element], rows) | band


def _continuous_tap(controller: Any, tables: Tables, rows: Ints, _: Any) -> _Cells:
    if not controller.check_tap_bounds:
        raise _Refused("is not modelled with check_tap_bounds=False: widen tap_min and tap_max")
    table = tables[controller.element]
    cells = _tap(controller, table, rows)
    low = "mv" if controller.side == "mv" else "lv"
    ratios = [
        table[f"vn_{side}_kv"][rows] / _vn_kv(tables, table[f"{side}_bus"][rows])
        for side in (low, "hv")
    ]
    rate = cells["rate"] / np.abs(table["tap_step_percent"][rows])
    vm = np.asarray(controller.vm_set_pu, float)
    cells |= _band(vm / (1 + controller.tol), vm / (1 - controller.tol))
    return cells | {"rate": rate, "gain": 100 * rate * ratios[1] / ratios[0], "set_point": vm}


def _shunt(controller: Any, tables: Tables, rows: Ints, _: Any) -> _Cells:
    table = tables["shunt"]
    if not controller.check_step_bounds:
        raise _Refused("is not modelled with check_step_bounds=False: raise max_step")
    if tables["bus"].positions(np.ravel(controller.controlled_bus))[0] < 0:
        raise _Refused(f"watches bus {controller.controlled_bus}, which is not in the net")
    rate = -controller.increment * np.sign(table["q_mvar"][rows])
    if not (np.isfinite(table["max_step"][rows]) & (rate != 0))[table.in_service[rows]].all():
        raise _Refused("needs an increment, and max_step and a q_mvar other than 0 on its shunt")
    vm = np.asarray(controller.vm_set_pu, float)
    start = 0.0 if controller.reset_at_init else table["step"][rows]
    cells = {"bus": controller.controlled_bus, "rate": rate, "start": start}
    return cells | _band(vm - controller.tol, vm + controller.tol)


def _inverter(controller: Any, tables: Tables, rows: Ints, laws: dict[str, Law]) -> _Cells:
    """Controllers with the same model and area share one of the `laws`."""
    table = tables[controller.element]
    model, area = controller.q_model, controller.pqv_area
    if controller.element != "sgen":
        raise _Refused(f"is not modelled on a {controller.element}")
    if isinstance(model, str) or isinstance(area, str):
        raise _Refused(
            "has only the text that pp.to_json saves of its q_model or pqv_area. Set it anew"
        )
    if unknown := unknown_parts(model, area):
        raise _Refused(f"has a {unknown[0]}, which is none of pandapower's Q models or areas")
    rating = np.asarray(controller.sn_mva, float)
    if not (rating > 0)[table.in_service[rows]].all():
        raise _Refused("needs an sn_mva above 0 on each sgen, from before it is created")
    constant = table["q_mvar"][rows] / rating if model is None else getattr(model, "q_pu", 0.0)
    key = description(None if is_constant(model) else model) + description(area)
    return {
        "law": laws.get(key) or laws.setdefault(key, Law(model, area)),
        "rating": rating,
        "constant_q": constant,
        "most_s": np.nan_to_num(np.asarray(controller.saturate_sn_mva, float) / rating, nan=np.inf),
        "keeps_q": controller.q_prio,
        "damping": controller.damping_coef,
    }


def _band(lower: Any, upper: Any) -> _Cells:
    lower, upper = np.asarray(lower, float), np.asarray(upper, float)
    if not ((lower > 0) & (lower < upper)).all():
        raise _Refused("can never rest: its band of voltages is empty")
    return {"lower": lower, "upper": upper, "set_point": (lower + upper) / 2, "gain": 0.0}


def _vn_kv(tables: Tables, buses: Ints) -> Any:
    return tables["bus"]["vn_kv"][tables["bus"].positions(buses)]


_READERS: dict[type, Callable[[Any, Tables, Ints, dict[str, Law]], _Cells]] = {
    control.DiscreteTapControl: _discrete_tap,
    control.ContinuousTapControl: _continuous_tap,
    DiscreteShuntController: _shunt,
    DERController: _inverter,
}
