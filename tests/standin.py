"""A stand-in for `juliacall` that solves PowerModels' ACP formulation of the file it is given.

It imports nothing from the product. Branch flows are variables, as in PowerModels, and it is as
strict about the data as Julia would be.
"""

import json
import re
import threading
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType, SimpleNamespace

import casadi as ca
import numpy as np

STATUSES = {
    "Solve_Succeeded": "LOCALLY_SOLVED",
    "Feasible_Point_Found": "LOCALLY_SOLVED",
    "Solved_To_Acceptable_Level": "ALMOST_LOCALLY_SOLVED",
    "Infeasible_Problem_Detected": "LOCALLY_INFEASIBLE",
    "Maximum_CpuTime_Exceeded": "TIME_LIMIT",
    "Maximum_Iterations_Exceeded": "ITERATION_LIMIT",
}
OPTIONS = (
    "pm_model",
    "pm_solver",
    "pm_nl_solver",
    "pm_mip_solver",
    "pm_log_level",
    "pm_tol",
    "silence",
)
TIME_LIMITS = ("pm_time_limit", "pm_nl_time_limit", "pm_mip_time_limit")
TABLES = ("bus", "gen", "load", "shunt", "branch", "dcline", "storage", "switch")


class JuliaError(Exception):
    pass


class Hang(BaseException):
    """What Julia can do when a worker thread calls it. No `except Exception` gets past a hang."""


class AnyValue:
    """A Julia enum: it prints as its name, and equals no string."""

    def __init__(self, name):
        self.name = name

    def __str__(self):
        return self.name


class DictValue(Mapping):
    """A Julia Dict: a mapping, but no dict."""

    def __init__(self, items):
        self._items = items

    def __getitem__(self, key):
        value = self._items[key]
        return DictValue(value) if isinstance(value, dict) else value

    def __iter__(self):
        return iter(self._items)

    def __len__(self):
        return len(self._items)


class Julia(ModuleType):
    """The module `juliacall`. `calls` records (file, data, result); `tamper` edits a result."""

    def __init__(self):
        super().__init__("juliacall")
        self.calls, self.tamper = [], lambda result: None
        self.Main = SimpleNamespace(seval=self._seval)
        self.Base = SimpleNamespace(find_package=lambda name: name == "PandaModels")
        self.Pkg = SimpleNamespace()

    def _seval(self, code):
        if threading.current_thread() is not threading.main_thread():
            raise Hang(code)
        if code == "global buffer_file":
            return None
        if code == "using PandaModels":  # from here on, as the bridge of pandapower 3.6 does it
            self.Main.PandaModels = SimpleNamespace(
                run_powermodels_opf=self._run, json_result=_json
            )
            return None
        if code.startswith("pkgversion(PandaModels) >="):
            return True
        if not re.search(r"PandaModels\.run_powermodels_opf\(buffer_file\)", code):
            raise JuliaError(f"UndefVarError in {code}")
        return self._run(self.Main.buffer_file)

    def _run(self, name):
        file = Path(name)
        data = json.loads(file.read_text())
        result = run_powermodels_opf(data)
        self.calls.append((file, data, result))
        self.tamper(result)
        return DictValue({**result, "termination_status": AnyValue(result["termination_status"])})


def _json(result):
    text = json.dumps(result._items, default=str)
    return re.sub(r"NaN|-?Infinity", "null", text)


def _require(condition, message):
    if not condition:
        raise JuliaError(message)


def _check(data):
    for key in (*OPTIONS, *TIME_LIMITS, *TABLES, "correct_pm_network_data", "per_unit", "baseMVA"):
        _require(key in data, f"KeyError: key {key} not found")
    _require(all(isinstance(data[key], float) for key in (*TIME_LIMITS, "pm_tol")), "not a Float64")
    _require(
        isinstance(data["pm_log_level"], int) and isinstance(data["silence"], bool), "TypeError"
    )
    _require(
        data["pm_model"] == "ACPPowerModel" and data["pm_solver"] == "ipopt", "not stood in for"
    )
    _require(data["per_unit"] and not data["correct_pm_network_data"], "not stood in for")
    _require(not data["dcline"] and not data["storage"] and not data["switch"], "not stood in for")
    _require(
        len({gen["model"] for gen in data["gen"].values()}) == 1, "cost models are inconsistent"
    )
    for table in (value for value in data.values() if isinstance(value, dict)):
        _require(all(int(key) == row["index"] for key, row in table.items()), "key is not index")


class _Model:
    def __init__(self):
        self.variables, self.constraints = [], []

    def variable(self, start, lower=None, upper=None):
        _require(all(b is None or np.isfinite(b) for b in (lower, upper)), "infinite bound")
        x = ca.SX.sym("x")
        bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
        self.variables.append((x, start, *bounds))
        return x

    def constrain(self, expression, lower=0.0, upper=0.0):
        self.constraints.append((expression, lower, upper))

    def solve(self, cost, data):
        x, start, lower, upper = zip(*self.variables, strict=True)
        g, g_lower, g_upper = zip(*self.constraints, strict=True)
        options = {"print_level": data["pm_log_level"], "tol": data["pm_tol"], "sb": "yes"}
        options |= {"max_cpu_time": data["pm_time_limit"], "honor_original_bounds": "no"}
        problem = {"x": ca.vertcat(*x), "f": cost, "g": ca.vertcat(*g)}
        solver = ca.nlpsol(
            "pm", "ipopt", problem, {"ipopt": options, "print_time": False, "inputs_check": False}
        )
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=g_lower, ubg=g_upper)
        values = dict(
            zip(map(ca.SX.element_hash, x), found["x"].full().ravel().tolist(), strict=True)
        )
        return values, float(found["f"]), solver.stats()


def _gen_cost(model, gen, pg):
    if gen["model"] == 2:
        return sum(c * pg**power for power, c in enumerate(reversed(gen["cost"])))
    _require(len(gen["cost"]) == 2 * gen["ncost"], "AssertionError: ncost")
    mw, cost = np.array(gen["cost"][::2]), np.array(gen["cost"][1::2])
    _require(mw[0] <= gen["pmin"] <= gen["pmax"] <= mw[-1], "extrapolation is not stood in for")
    weights = ca.vertcat(*(model.variable(0.0, 0.0, 1.0) for _ in mw))
    model.constrain(ca.sum1(weights), 1.0, 1.0)
    model.constrain(ca.dot(weights, mw) - pg)
    return ca.dot(weights, cost)


def _add_branch(model, branch, buses, voltage, balance, current_model):
    f, t = branch["f_bus"], branch["t_bus"]
    _require(f != t, "Repeated index in arcs")
    z = complex(branch["br_r"], branch["br_x"])
    y, tap = (1 / z if z else 0j), branch["tap"]
    box = branch.get("rate_a", np.inf)
    if "c_rating_a" in branch:
        box = min(box, branch["c_rating_a"] * max(buses[f]["vmax"], buses[t]["vmax"]))
    box = (-box, box) if np.isfinite(box) else (None, None)
    across = voltage[f]["va"] - voltage[t]["va"] - branch["shift"]
    for here, there, end, side, ratio, angle in (
        (f, t, "f", "fr", tap, across),
        (t, f, "t", "to", 1, -across),
    ):
        p, q = (model.variable(branch.get(f"{part}{end}_start", 0.0), *box) for part in "pq")
        v = voltage[here]["vm"]
        own, both = (v / ratio) ** 2, v * voltage[there]["vm"] / tap
        cos, sin = ca.cos(angle), ca.sin(angle)
        model.constrain(
            (y.real + branch[f"g_{side}"]) * own - both * (y.real * cos + y.imag * sin) - p
        )
        model.constrain(
            -(y.imag + branch[f"b_{side}"]) * own - both * (y.real * sin - y.imag * cos) - q
        )
        if current_model and "c_rating_a" in branch:
            model.constrain(p**2 + q**2 - (v * branch["c_rating_a"]) ** 2, -np.inf)
        if not current_model and "rate_a" in branch:
            model.constrain(p**2 + q**2, -np.inf, branch["rate_a"] ** 2)
        balance[here] += ca.vertcat(p, q)
    model.constrain(voltage[f]["va"] - voltage[t]["va"], branch["angmin"], branch["angmax"])


def run_powermodels_opf(data):
    _check(data)
    model, voltage, balance, power, cost = _Model(), {}, {}, {}, 0
    buses = {bus["index"]: bus for bus in data["bus"].values() if bus["bus_type"] != 4}
    for index, bus in buses.items():
        vm = model.variable(bus.get("vm_start", 1.0), bus["vmin"], bus["vmax"])
        voltage[index] = {"va": model.variable(bus.get("va_start", 0.0)), "vm": vm}
        balance[index] = ca.SX.zeros(2)
        if bus["bus_type"] == 3:
            model.constrain(voltage[index]["va"])
    for gen in (gen for gen in data["gen"].values() if gen["gen_status"]):
        pg, qg = (
            model.variable(gen.get(f"{k}g_start", 0.0), gen[f"{k}min"], gen[f"{k}max"])
            for k in "pq"
        )
        power[gen["index"]] = {"pg": pg, "qg": qg}
        balance[gen["gen_bus"]] -= ca.vertcat(pg, qg)
        cost += _gen_cost(model, gen, pg)
    for load in (load for load in data["load"].values() if load["status"]):
        balance[load["load_bus"]] += ca.vertcat(load["pd"], load["qd"])
    for shunt in (shunt for shunt in data["shunt"].values() if shunt["status"]):
        bus = shunt["shunt_bus"]
        balance[bus] += ca.vertcat(shunt["gs"], -shunt["bs"]) * voltage[bus]["vm"] ** 2
    current_model = any("c_rating_a" in branch for branch in data["branch"].values())
    for branch in (branch for branch in data["branch"].values() if branch["br_status"]):
        _add_branch(model, branch, buses, voltage, balance, current_model)
    for both in balance.values():
        model.constrain(both[0])
        model.constrain(both[1])
    values, objective, stats = model.solve(cost, data)
    solution = {
        name: {
            str(i): {key: values[x.element_hash()] for key, x in row.items()}
            for i, row in table.items()
        }
        for name, table in (("bus", voltage), ("gen", power))
    }
    return {
        "termination_status": STATUSES.get(stats["return_status"], "OTHER_ERROR"),
        "objective": objective,
        "solve_time": 0.0,
        "solution": {**solution, "per_unit": True, "baseMVA": data["baseMVA"]},
    }
