"""Chance-constrained AC optimal power flow for pandapower.

Importing this package attaches `runcc_opf` to pandapower. All else loads at its first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

import pandapower as _pandapower

from pandapower_cc.errors import (
    BackendUnavailable,
    CCOPFNotConverged,
    InputError,
    InputWarning,
    ShortfallWarning,
)
from pandapower_cc.run import runcc_opf
from pandapower_cc.run.loops import teach_output_writer as _teach_output_writer
from pandapower_cc.solvers import bridge as _bridge
from pandapower_cc.version import __version__ as __version__

if TYPE_CHECKING:
    from pandapower_cc import plotting
    from pandapower_cc.formats.matpower import from_matpower
    from pandapower_cc.net.uncertainty import Uncertainty
    from pandapower_cc.results.dispatched import dispatched_net
    from pandapower_cc.results.schedule import Schedule
    from pandapower_cc.results.tightened import tightened_net
    from pandapower_cc.run.paper import paper_settings
    from pandapower_cc.run.schedule import run_schedule
    from pandapower_cc.study.batch import read_study, run_study
    from pandapower_cc.study.convergence import ConvergenceBound, convergence_bound
    from pandapower_cc.study.hosting import hosting_capacity
    from pandapower_cc.study.uncertainty_factor import max_uncertainty_factor
    from pandapower_cc.study.validation import Validation, validate
    from pandapower_cc.views.report import report

__all__ = [
    "BackendUnavailable",
    "CCOPFNotConverged",
    "ConvergenceBound",
    "InputError",
    "InputWarning",
    "Schedule",
    "ShortfallWarning",
    "Uncertainty",
    "Validation",
    "convergence_bound",
    "dispatched_net",
    "from_matpower",
    "hosting_capacity",
    "max_uncertainty_factor",
    "paper_settings",
    "plotting",
    "read_study",
    "report",
    "run_schedule",
    "run_study",
    "runcc_opf",
    "tightened_net",
    "validate",
]

_HOMES = {
    "ConvergenceBound": "study.convergence",
    "Schedule": "results.schedule",
    "Uncertainty": "net.uncertainty",
    "Validation": "study.validation",
    "convergence_bound": "study.convergence",
    "dispatched_net": "results.dispatched",
    "from_matpower": "formats.matpower",
    "hosting_capacity": "study.hosting",
    "max_uncertainty_factor": "study.uncertainty_factor",
    "paper_settings": "run.paper",
    "read_study": "study.batch",
    "report": "views.report",
    "run_schedule": "run.schedule",
    "run_study": "study.batch",
    "tightened_net": "results.tightened",
    "validate": "study.validation",
}


def __getattr__(name: str) -> Any:
    if name == "plotting":
        return _import_module(f"{__name__}.plotting")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_pandapower.runcc_opf = runcc_opf
_teach_output_writer()
if _bridge.bridge_installed():  # the user's own call of runpm may be the first to start Julia
    _bridge.load_own_ipopt()
