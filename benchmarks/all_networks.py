"""Run every grid in pandapower.networks, and one SimBench grid per voltage level.

Each SimBench grid runs as shipped in its three scenarios, and once with curtailable plants.

Each is reported as solved, shortfall or the cause of its failure, beside what runopp does.
It fails on any other exception, on a result that runpp does not reproduce, and on a grid that
runopp solves and we do not.

python -m benchmarks.all_networks [NAME ...]
"""

import copy
import inspect
import logging
import sys
import time
import warnings
from functools import partial

import pandapower as pp
import pandapower.networks as pn
import simbench

import pandapower_cc as cc
from tests.nets import give_limits, simbench_grid
from tests.replay import assert_replays, runopp

SIMBENCH = ("1-LV-rural1--0-sw", "1-MV-rural--0-sw", "1-HV-mixed--0-sw", "1-EHV-mixed--0-no_sw")
SCENARIOS = ("--0-", "--1-", "--2-")
LARGEST_FOR_RUNOPP = 3200


def makers():
    for name, maker in inspect.getmembers(pn, inspect.isfunction):
        needs = [p for p in inspect.signature(maker).parameters.values() if p.default is p.empty]
        plain = all(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in needs)
        if maker.__module__.startswith("pandapower.networks") and plain and name[0] != "_":
            yield name, maker
    for code in SIMBENCH:
        yield f"{code} curtailable", lambda code=code: give_limits(simbench_grid(code))
        for shipped in (code.replace(SCENARIOS[0], scenario) for scenario in SCENARIOS):
            yield shipped, partial(simbench.get_simbench_net, shipped)


def ours(net) -> str:
    try:
        cc.runcc_opf(net, std_percent=2, backend="ipopt")
    except (cc.InputError, cc.CCOPFNotConverged) as error:
        lines = str(error).splitlines()
        return f"{type(error).__name__}: {lines[min(1, len(lines) - 1)].strip()}"
    return "solved" if net.res_cc_summary.guarantee_met[0] else "shortfall"


def replays(net) -> bool:
    # runpp gives an ext_grid no Q beside a gen. The sum is still compared, in res_bus.
    shared = net.ext_grid.bus.isin(net.gen.bus).any()
    ignore = ("res_ext_grid.q_mvar", "res_gen.q_mvar") if shared else ()
    # From a DC start, runpp finds another power flow of some large grids, or none.
    # With large admittances, rounding keeps it above 1e-9 MVA: 1e-8 is its default.
    for options in ({}, {"init": "results"}, {"tolerance_mva": 1e-8}):
        try:
            assert_replays(net, ignore, **options)
        except (AssertionError, pp.LoadflowNotConverged):
            continue
        return True
    return False


def theirs(net) -> str:
    if len(net.bus) > LARGEST_FOR_RUNOPP:
        return "not run"
    try:
        runopp(net)
    except Exception:
        return "fails"
    return "solves"


def main() -> int:
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    faults = []
    for name, maker in makers():
        net = maker() if name in sys.argv[1:] or not sys.argv[1:] else None
        if not isinstance(net, pp.pandapowerNet):
            continue
        reference, started = theirs(copy.deepcopy(net)), time.perf_counter()
        verdict = ours(net)
        print(
            f"{name:42}{time.perf_counter() - started:6.1f} s  runopp {reference:8}{verdict}",
            flush=True,
        )
        if net.OPF_converged and not replays(net):
            faults.append(f"{name}: runpp does not reproduce the result")
        if reference == "solves" and not net.OPF_converged:
            faults.append(f"{name}: runopp solves it")
    print(f"\n{len(faults)} faults", *faults, sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
