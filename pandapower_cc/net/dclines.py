"""Which way each dcline may carry power.

The sign of `p_mw` decides, and the limits are on the amount sent. A negative `min_p_mw` makes
them limits on `p_mw` itself, sign and all.
"""

from collections.abc import Iterator

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Mask
from pandapower_cc.net.tables import Table
from pandapower_cc.net.versions import DCLINES_REVERSE


def has_signed_limits(dcline: Table) -> Mask:
    return dcline["controllable"] & (dcline["min_p_mw"] < 0)


def only_backwards(dcline: Table) -> Mask:
    signed = has_signed_limits(dcline)
    return (signed & (dcline["max_p_mw"] <= 0)) | (~signed & (dcline["p_mw"] < 0))


def both_ways(dcline: Table) -> Mask:
    return has_signed_limits(dcline) & ~only_backwards(dcline)


def dcline_faults(dcline: Table) -> Iterator[Fault]:
    """Lossy dclines whose direction the OPF, or this pandapower's `runpp`, cannot follow."""
    lossy = dcline.in_service & ((dcline["loss_percent"] != 0) | (dcline["loss_mw"] != 0))
    if not DCLINES_REVERSE:
        problem = (
            "before pandapower 3.2, runpp has no right losses for a dcline that flows backwards"
        )
        signed = has_signed_limits(dcline)
        yield from dcline.faults(lossy & signed, "min_p_mw", problem)
        yield from dcline.faults(lossy & ~signed & only_backwards(dcline), "p_mw", problem)
    else:
        turning = lossy & both_ways(dcline) & (dcline["loss_percent"] != 0)
        problem = "a dcline with loss_percent flows one way only"
        yield from dcline.faults(turning, "min_p_mw", problem)
