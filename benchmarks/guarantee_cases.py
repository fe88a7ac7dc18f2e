"""Seeded cases on which a linear margin is in doubt, each with the errors that it truly has."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import stats

import pandapower_cc as cc
from tests import nets

TRANSMISSION = ("case9", "case14", "case30", "case39", "case118")
SIMBENCH = ("1-MV-rural--0-sw", "1-LV-rural1--0-sw")
EPSILONS = (0.1, 0.05, 0.05, 0.05, 0.01, 0.01, 0.001)
SHAPES = {"skewed": stats.gamma(4), "heavy": stats.t(6), "bounded": stats.beta(2, 2)}
ERRORS = ("normal", "normal", "correlated", "skewed", "heavy", "bounded", "history", "fitted")
FIRST_PIECEWISE = 240
"""From this seed on, farms are clipped or capped, or units saturate."""


@dataclass
class Case:
    family: str
    errors: str
    net: pp.pandapowerNet
    keywords: dict
    draw: Callable[[int, int], pd.DataFrame]
    """So many fresh errors in MW, by a seed. It shares no code with the package."""


def case(seed: int) -> Case:
    rng = np.random.default_rng([seed, 2026])
    family, make = FAMILIES[seed % len(FAMILIES)]
    net, keywords = make(rng)
    if seed >= FIRST_PIECEWISE:
        keywords |= _piecewise(net, family, rng)
        family = "caps, saturation"
    kind = ERRORS[rng.integers(len(ERRORS))]
    keywords |= {"epsilon": float(rng.choice(EPSILONS)), "joint": bool(rng.random() < 0.25)}
    rho = 0.0 if kind == "normal" else float(rng.choice([0.3, 0.7]))
    shape = SHAPES.get("skewed" if kind == "history" else kind)
    draw = _true_errors(net, rho, shape)
    if kind in ("history", "fitted"):
        rows = int(rng.choice([10, 30, 100]) / keywords["epsilon"]) // (
            10 if kind == "fitted" else 1
        )
        keywords["uncertainty"] = cc.Uncertainty.from_samples(draw(min(rows, 35_040), seed))
        keywords["distribution"] = "empirical" if kind == "history" else "normal"
    else:
        keywords |= {"correlation": rho, "distribution": shape or "normal"}
    smooth = keywords["distribution"] == "normal" and not keywords["joint"]
    smooth &= seed < FIRST_PIECEWISE
    if smooth and keywords.get("participation") != "optimal" and rng.random() < 0.25:
        keywords["method"] = "direct"
    return Case(family, kind, net, keywords, draw)


def _piecewise(net, family, rng) -> dict:
    """Farms end one to three deviations above their forecast. A capped one has a weak line."""
    saturating = family == "wind" and rng.random() < 0.6
    farms = net.sgen.index[net.sgen.get("std_p_mw", pd.Series(0.0, net.sgen.index)) > 0]
    if family == "wind" and (not saturating or rng.random() < 0.5):
        for farm in farms:
            _connect_weakly(net, farm, rng.uniform(0.9, 1.4))
    if len(farms):
        forecast = net.sgen.get("max_p_mw", net.sgen.p_mw).fillna(net.sgen.p_mw)[farms]
        above = rng.uniform(1, 3, len(farms)) * net.sgen.std_p_mw[farms]
        net.sgen.loc[farms, "installed_mw"] = forecast + above
    return {"curtailment": "cap", "enforce_q_lims": bool(saturating)}


def _connect_weakly(net, farm, rating):
    """On a spur whose rating is so many times its forecast."""
    bus, size = net.sgen.bus[farm], net.sgen.p_mw[farm]
    kv = net.bus.vn_kv[bus]
    spur = pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1)
    ohm, ka = 0.05 * kv**2 / size, rating * size / (np.sqrt(3) * kv)
    pp.create_line_from_parameters(
        net, bus, spur, 1.0, ohm / 5, ohm, 0.0, ka, max_loading_percent=100
    )
    columns = ["bus", "controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
    net.sgen.loc[farm, columns] = spur, True, 0.0, size, 0.0, 0.0


def _true_errors(net, rho, shape):
    """Those of the columns `std_p_mw`, with one correlation under a normal copula."""
    std = pd.concat(
        net[name].get("std_p_mw", pd.Series(dtype=float)).dropna().rename(f"{name}.{{}}".format)
        for name in ("load", "sgen")
        if "std_p_mw" in net[name]
    )

    def draw(count, seed):
        rng = np.random.default_rng([seed, 7])
        scores = np.sqrt(1 - rho) * rng.standard_normal((count, len(std)))
        scores += np.sqrt(rho) * rng.standard_normal((count, 1))
        if shape is not None:
            grid = np.linspace(-6, 6, 2001)
            quantiles = (shape.ppf(stats.norm.cdf(grid)) - shape.mean()) / shape.std()
            scores = np.interp(scores, grid, quantiles)
        return pd.DataFrame(scores * std.to_numpy(), columns=std.index)

    return draw


def wind(rng):
    """One to five farms give 15 % of the load, with errors of 20 %."""
    net, farms = nets.bundled(rng.choice(TRANSMISSION)), rng.integers(1, 6)
    sizes = 0.15 * net.load.p_mw.sum() * rng.dirichlet(np.full(farms, 4.0))
    for bus, size in zip(rng.choice(net.load.bus, farms), sizes, strict=True):
        pp.create_sgen(net, bus, size, controllable=False, std_p_mw=0.2 * size)
    if rng.random() < 0.5:
        net.load["std_p_mw"] = 0.01 * net.load.p_mw
    return net, {"participation": str(rng.choice(["capacity", "optimal"]))}


def feeder(rng):
    """20 to 30 km at 20 kV. A dear unit holds the voltage up, or a cheap farm is curtailed."""
    net, sections = nets.empty(), rng.integers(1, 7)
    band = rng.uniform(0.08, 0.15)
    for _ in range(sections + 1):
        nets.add_bus(net, 20.0, min_vm_pu=1 - band, max_vm_pu=1 + band / 2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10.0)
    km, exporting = rng.uniform(20, 30) / sections, rng.random() < 0.4
    for bus, share in enumerate(rng.dirichlet(np.full(sections, 3.0)), 1):
        pp.create_line_from_parameters(
            net, bus - 1, bus, km, 0.3, 0.4, 10.0, 0.4, max_loading_percent=100.0
        )
        p = share * (1.0 if exporting else 7.0)
        pp.create_load(net, bus, p, p / 4, std_p_mw=p * rng.uniform(0.1, 0.25))
    no_q = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}
    nets.add_gen(net, sections, 0.0 if exporting else 50.0, pp.create_sgen, max_p_mw=10.0, **no_q)
    if exporting:
        net.sgen["std_p_mw"] = 0.4
    return net, {}


@cache
def _simbench(code):
    net = nets.give_limits(nets.simbench_grid(code), band=0.055)
    net.load[["p_mw", "q_mvar"]] *= 0.1
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    return net


def distribution_grid(rng):
    """Full infeed at a tenth of the load."""
    net = copy.deepcopy(_simbench(rng.choice(SIMBENCH)))
    net.sgen["std_p_mw"] = rng.uniform(0.05, 0.15) * net.sgen.p_mw
    return net, {}


FAMILIES = [("wind", wind)] * 5 + [("feeder", feeder)] * 2 + [("SimBench", distribution_grid)]
