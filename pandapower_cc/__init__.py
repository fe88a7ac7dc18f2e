"""Chance-constrained AC optimal power flow for pandapower.

Importing this package attaches `runcc_opf` to pandapower.
"""

import pandapower as _pandapower

from pandapower_cc.errors import BackendUnavailable, CCOPFNotConverged, InputError, ShortfallWarning
from pandapower_cc.net.matpower import from_matpower
from pandapower_cc.net.tightened import tightened_net
from pandapower_cc.net.uncertainty import Uncertainty
from pandapower_cc.paper import paper_settings
from pandapower_cc.run import runcc_opf
from pandapower_cc.study.headroom import max_uncertainty_factor
from pandapower_cc.study.validation import Validation, validate

__version__ = "0.1.0"

__all__ = [
    "BackendUnavailable",
    "CCOPFNotConverged",
    "InputError",
    "ShortfallWarning",
    "Uncertainty",
    "Validation",
    "from_matpower",
    "max_uncertainty_factor",
    "paper_settings",
    "runcc_opf",
    "tightened_net",
    "validate",
]

_pandapower.runcc_opf = runcc_opf
