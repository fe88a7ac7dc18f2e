"""Each branch as the plainest element that has exactly its two-port admittances."""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_cc.formats.matpower.case import Case
from pandapower_cc.formats.matpower.columns import identity

# In kA or MVA, as in pandapower's own converter.
_UNLIMITED = 99999.0
# A trafo stores |z| and r, from which a far smaller x cannot be recovered.
_LEAST_X_OVER_R = 1e-2


def add_branches(net: pandapowerNet, case: Case) -> None:
    branch = _with_ends_and_limits(case)
    is_line = (branch.ratio == 1) & (branch.SHIFT == 0) & (branch.from_kv == branch.to_kv)
    has_x = branch.BR_X.abs() > _LEAST_X_OVER_R * branch.BR_R.abs()
    is_trafo = ~is_line & (branch.BR_B == 0) & has_x
    for table, add, rows in (
        ("line", _add_lines, branch[is_line]),
        ("trafo", _add_trafos, _high_side_first(branch[is_trafo])),
        ("impedance", _add_impedances, branch[~is_line & ~is_trafo]),
    ):
        if len(rows):
            add(net, rows)
        net[table]["max_loading_percent"] = np.where(rows.rating.isna(), np.nan, 100.0)
        net[table]["min_va_diff_degree"] = rows.min_angle.to_numpy()
        net[table]["max_va_diff_degree"] = rows.max_angle.to_numpy()


def _with_ends_and_limits(case: Case) -> pd.DataFrame:
    """mpc.branch with the net's buses. Ratings are in MVA and angles in degrees; NaN is none."""
    branch = case.branch
    # MATPOWER's makeAang: a lone zero is a limit, a pair of zeros is none.
    has_angle_limit = (branch.ANGMIN != 0) | (branch.ANGMAX != 0)
    return branch.assign(
        from_bus=case.of_bus("index", branch.f),
        to_bus=case.of_bus("index", branch.t),
        from_kv=case.of_bus("vn_kv", branch.f),
        to_kv=case.of_bus("vn_kv", branch.t),
        ratio=branch.TAP.where(branch.TAP != 0, 1.0),
        # MATPOWER's OPF takes a rating from 1e10 up as none.
        rating=branch.RATE_A.where((branch.RATE_A > 0) & (branch.RATE_A < 1e10)),
        min_angle=branch.ANGMIN.where(has_angle_limit & (branch.ANGMIN > -360)),
        max_angle=branch.ANGMAX.where(has_angle_limit & (branch.ANGMAX < 360)),
    )


def _add_lines(net: pandapowerNet, rows: pd.DataFrame) -> None:
    base_ohm = rows.from_kv.to_numpy() ** 2 / net.sn_mva
    pp.create_lines_from_parameters(
        net,
        rows.from_bus.to_numpy(),
        rows.to_bus.to_numpy(),
        length_km=1.0,
        r_ohm_per_km=rows.BR_R.to_numpy() * base_ohm,
        x_ohm_per_km=rows.BR_X.to_numpy() * base_ohm,
        c_nf_per_km=rows.BR_B.to_numpy() / base_ohm / (2 * np.pi * net.f_hz) * 1e9,
        max_i_ka=(rows.rating / (np.sqrt(3) * rows.from_kv)).fillna(_UNLIMITED).to_numpy(),
        **identity(rows),
    )


def _high_side_first(rows: pd.DataFrame) -> pd.DataFrame:
    """Turn step-up branches round. The tap stays at the file's from bus."""
    turn = rows.from_kv < rows.to_kv
    turned = {
        "from_bus": rows.to_bus,
        "to_bus": rows.from_bus,
        "from_kv": rows.to_kv,
        "to_kv": rows.from_kv,
        "SHIFT": 0.0 - rows.SHIFT,
        "min_angle": -rows.max_angle,
        "max_angle": -rows.min_angle,
    }
    columns = {column: np.where(turn, values, rows[column]) for column, values in turned.items()}
    return rows.assign(tap_side=np.where(turn, "lv", "hv"), **columns)


def _add_trafos(net: pandapowerNet, rows: pd.DataFrame) -> None:
    sn_mva = rows.rating.fillna(net.sn_mva).to_numpy()
    # From p.u. of the case's base to percent of the trafo's.
    r, x = (rows[column].to_numpy() * 100 * sn_mva / net.sn_mva for column in ("BR_R", "BR_X"))
    off_nominal = rows.ratio.to_numpy() - 1
    pp.create_transformers_from_parameters(
        net,
        rows.from_bus.to_numpy(),
        rows.to_bus.to_numpy(),
        sn_mva=sn_mva,
        vn_hv_kv=rows.from_kv.to_numpy(),
        vn_lv_kv=rows.to_kv.to_numpy(),
        vkr_percent=r,
        vk_percent=np.copysign(np.hypot(r, x), x),
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_degree=rows.SHIFT.to_numpy(),
        tap_side=rows.tap_side.to_numpy(),
        tap_changer_type="Ratio",
        tap_neutral=0,
        tap_min=-1,
        tap_max=1,
        tap_pos=np.sign(off_nominal),
        tap_step_percent=100 * np.abs(off_nominal),
        **identity(rows),
    )


def _add_impedances(net: pandapowerNet, rows: pd.DataFrame) -> None:
    """MATPOWER's branch model with its tap absorbed: a series part by direction, and two shunts.

    All are in p.u. of the element's own `sn_mva`.
    """
    # pandapower's own OPF always takes an impedance's sn_mva as its limit.
    sn_mva = rows.rating.fillna(_UNLIMITED).to_numpy()
    z = (rows.BR_R + 1j * rows.BR_X).to_numpy() * sn_mva / net.sn_mva
    charging = 0.5j * rows.BR_B.to_numpy() * net.sn_mva / sn_mva
    tap = rows.ratio.to_numpy() * np.exp(1j * np.deg2rad(rows.SHIFT.to_numpy()))
    # An open branch may have no impedance.
    y = np.divide(1, z, out=np.zeros_like(z), where=z != 0)
    z_ft = z * tap.conj()
    z_tf = z * tap
    y_f = (y + charging) / np.abs(tap) ** 2 - y / tap.conj()
    y_t = y + charging - y / tap
    pp.create_impedances(
        net,
        rows.from_bus.to_numpy(),
        rows.to_bus.to_numpy(),
        sn_mva=sn_mva,
        rft_pu=z_ft.real,
        xft_pu=z_ft.imag,
        rtf_pu=z_tf.real,
        xtf_pu=z_tf.imag,
        gf_pu=y_f.real,
        bf_pu=y_f.imag,
        gt_pu=y_t.real,
        bt_pu=y_t.imag,
        **identity(rows),
    )
