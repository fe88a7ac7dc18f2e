"""Where the supported versions of pandapower differ in what `runpp` computes."""

from pandapower.pypower import idx_bus

_BEFORE_3_2 = not hasattr(idx_bus, "CID_P")

_SHARED = ("const_z_percent", "const_i_percent")
_OF_P = ("const_z_p_percent", "const_i_p_percent")
_OF_Q = ("const_z_q_percent", "const_i_q_percent")

VOLTAGE_DEPENDENCE = (_SHARED,) if _BEFORE_3_2 else (_OF_P, _OF_Q)
"""A load's pairs of columns: the percentages of constant impedance and of constant current."""

UNREAD_VOLTAGE_DEPENDENCE = (*_OF_P, *_OF_Q) if _BEFORE_3_2 else _SHARED
"""The columns of the other versions."""

CONSTANT_CURRENT, CONSTANT_IMPEDANCE = (
    ([idx_bus.CID] * 2, [idx_bus.CZD] * 2)
    if _BEFORE_3_2
    else ([idx_bus.CID_P, idx_bus.CID_Q], [idx_bus.CZD_P, idx_bus.CZD_Q])
)
"""The columns for P and for Q in the converter's bus array."""

DCLINES_REVERSE = not _BEFORE_3_2
"""Whether a dcline with a negative `p_mw` loses `loss_percent`. Otherwise it gains that much."""
