"""The public interface as plain data, so that one version can be compared with another."""

import inspect
import warnings
from dataclasses import fields, is_dataclass
from importlib import import_module

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
from scipy import stats

import pandapower_cc as cc

HISTORY = pd.DataFrame({"load.0": [1.5, -2.0, 0.5, 3.0], "load.1": [0.5, 1.0, -2.5, 2.0]})


def public_objects():
    """By dotted name, with the methods of classes."""
    found = {name: getattr(cc, name) for name in cc.__all__}
    found |= {f"plotting.{name}": getattr(cc.plotting, name) for name in cc.plotting.__all__}
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            members = inspect.getmembers(owner, inspect.isroutine)
            found |= {f"{name}.{key}": each for key, each in members if _is_ours(key, each)}
    return found


def _is_ours(name, routine):
    home = getattr(routine, "__module__", None) or ""
    return home.startswith("pandapower_cc") and (name == "__init__" or not name.startswith("_"))


def signatures():
    """Each routine's parameters in order, as their kind, name and default."""
    return {
        name: [_parameter(each) for each in inspect.signature(routine).parameters.values()]
        for name, routine in public_objects().items()
        if inspect.isroutine(routine)
    }


def _parameter(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return f"{parameter.kind.name} {parameter.name}{default}"


def classes():
    """Each class's attributes, and the public classes that it is a kind of."""
    return {
        name: _attributes(owner) + _bases(owner)
        for name, owner in public_objects().items()
        if inspect.isclass(owner)
    }


def _attributes(owner):
    if is_dataclass(owner):
        return [field.name for field in fields(owner)]
    return list(vars(owner("a message")))


def _bases(owner):
    foreign = [base for base in owner.__mro__ if not base.__module__.startswith("pandapower_cc")]
    return [f"is a {base.__name__}" for base in foreign if base is not object]


def flags():
    """How each flag of the command line takes its value."""
    actions = import_module("pandapower_cc.cli.flags").parser()._actions
    return {
        flag: [
            f"{key}={getattr(action, key)!r}" for key in ("nargs", "const", "default", "required")
        ]
        for action in actions
        for flag in action.option_strings or [action.dest]
    }


def columns():
    """Of every table that a user gets back."""
    with warnings.catch_warnings(action="ignore"):
        tables = dict(_tables())
    return {name: list(map(str, table.columns)) for name, table in tables.items()}


def _tables():
    runs = {
        "shaped": {"std_percent": 2, "correlation": 0.3, "distribution": stats.laplace()},
        "history": {"uncertainty": cc.Uncertainty.from_samples(HISTORY)},
    }
    for run, keywords in runs.items():
        net = _limited_net()
        pp.runcc_opf(net, **keywords)
        yield from ((f"{run}: {key}", net[key]) for key in net if "_cc" in key or key == "res_bus")
    yield "Validation.limits", cc.validate(net, 20).limits
    yield "run_study", cc.run_study(net, {"epsilon": [0.05]}, std_percent=2, samples=20, workers=1)
    net.gen["max_p_mw"] = net.ext_grid["max_p_mw"] = 20.0
    try:
        pp.runcc_opf(net, std_percent=2)
    except cc.CCOPFNotConverged as error:
        yield "CCOPFNotConverged.limits", error.limits


def _limited_net():
    net = pn.case9()
    low, lower = pp.create_bus(net, 20.0), pp.create_bus(net, 10.0)
    limit = {"max_loading_percent": 100.0}
    pp.create_transformer_from_parameters(net, 4, low, 50, 345, 20, 0.3, 12, 0, 0, **limit)
    pp.create_transformer3w(net, 4, low, lower, "63/25/38 MVA 110/20/10 kV", **limit)
    net.trafo3w["vn_hv_kv"] = 345.0
    pp.create_impedance(net, 3, 6, 0.01, 0.2, 200.0, **limit)
    pp.create_switch(net, 5, 7, "b", z_ohm=100.0, in_ka=1.0)
    pp.create_dcline(net, 0, 1, 5.0, 0, 0, 1.0, 1.0, max_p_mw=10.0, min_q_from_mvar=-9.0)
    return net
