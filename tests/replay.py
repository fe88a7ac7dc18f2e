"""A solved net's dispatch in pandapower's own power flow, which shares no code with ours."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd


def runpp(net, **options):
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=30, **options)


def runopp(net, **options):
    with warnings.catch_warnings(action="ignore"):
        pp.runopp(net, numba=False, **options)


def dispatched(net):
    """A copy whose set points are the results."""
    new = copy.deepcopy(net)
    vm = net.res_bus.vm_pu.fillna(1.0)
    new.gen["p_mw"], new.gen["scaling"] = net.res_gen.p_mw, 1.0
    for name in ("gen", "ext_grid"):
        new[name]["vm_pu"] = vm.loc[net[name].bus].to_numpy()
    for name in ("sgen", "load", "storage"):
        if "controllable" in net[name] and len(net[name]):
            chosen = net[name].controllable.eq(True).to_numpy(bool, na_value=False)
            columns = ["p_mw", "q_mvar"]
            new[name].loc[chosen, columns] = net[f"res_{name}"].loc[chosen, columns]
            new[name].loc[chosen, "scaling"] = 1.0
    if len(net.dcline):
        new.dcline["p_mw"] = _sent(net.dcline, net.res_dcline)
        for side in ("from", "to"):
            new.dcline[f"vm_{side}_pu"] = vm.loc[net.dcline[f"{side}_bus"]].to_numpy()
    return new


def _sent(dcline, result):
    """`p_mw` for the direction whose losses the result has. runpp takes 0 for backwards."""
    lost = result.p_from_mw + result.p_to_mw - dcline.loss_mw
    forwards, backwards = (
        (lost - sent * dcline.loss_percent / 100).abs() - sent.clip(upper=0)
        for sent in (result.p_from_mw, result.p_to_mw)
    )
    return np.where(
        forwards <= backwards, result.p_from_mw.clip(lower=1e-12), -result.p_to_mw.clip(lower=0)
    )


def assert_replays(net, ignore=(), **options):
    """Every result agrees with `runpp`'s: voltages to 1e-6 p.u., the rest to 1e-4 of its unit."""
    replayed = dispatched(net)
    runpp(replayed, **{"tolerance_mva": 1e-9} | options)
    assert_same_results(net, replayed, ignore)


def assert_same_results(net, replayed, ignore=()):
    for key in replayed:
        if key.startswith("res_") and f"_empty_{key}" in net and len(replayed[key]):
            for column in replayed[key].columns.difference(["lam_p", "lam_q"]):
                if f"{key}.{column}" not in ignore:
                    np.testing.assert_allclose(
                        net[key][column].astype(float),
                        replayed[key][column].astype(float),
                        rtol=0,
                        atol=1e-6 if column.startswith("vm") else 1e-4,
                        err_msg=f"{key}.{column}",
                    )


class Replay:
    """Power flows of the dispatch with errors on its loads and sgens."""

    def __init__(self, net):
        self.net, self.scheduled = dispatched(net), net.res_ext_grid.p_mw
        shares = {name: net[f"res_{name}_cc"].participation for name in ("gen", "ext_grid")}
        self.shared = not np.isin(pd.concat(shares), (0, 1)).all()
        self.shared |= bool((shares["gen"][~net.gen.slack.astype(bool)] > 0).any())
        if self.shared:
            # runpp shares an ext_grid's whole power, so its schedule is injected beside it.
            for name, share in shares.items():
                self.net[name]["slack_weight"] = share
            pp.create_sgens(self.net, net.ext_grid.bus, self.scheduled.to_numpy())
        self.forecast = {
            name: self.net[name][["p_mw", "q_mvar"]].copy() for name in ("load", "sgen")
        }

    def run(self, errors, **options):
        """`errors` maps (table, index) to the change of its complex power, scaling included."""
        for name, forecast in self.forecast.items():
            self.net[name][["p_mw", "q_mvar"]] = forecast
        for (name, index), error in errors.items():
            scaling = self.net[name].scaling.at[index]
            self.net[name].at[index, "p_mw"] += error.real / scaling
            self.net[name].at[index, "q_mvar"] += error.imag / scaling
        runpp(
            self.net,
            distributed_slack=self.shared,
            tolerance_mva=1e-10 * max(1, 10 / self.net.sn_mva),
            **options,
        )
        if self.shared:
            self.net.res_ext_grid["p_mw"] += self.scheduled
        return self.net

    def values(self, risk):
        """The quantity behind each row of a risk table, in the last run."""
        stems = risk["limit"].str[4:]
        return np.array(
            [
                self.net[f"res_{et}"].at[i, stem]
                for et, i, stem in zip(risk.et, risk.element, stems, strict=True)
            ]
        )

    def broken(self, risk):
        side = np.where(risk["limit"].str.startswith("max"), 1, -1)
        return side * (self.values(risk) - risk.bound.to_numpy()) > 1e-9


def _q_follows_p(element):
    flags = element.reindex(["controllable", "constant_power_factor"]).dropna()
    return not flags.get("controllable") or bool(flags.get("constant_power_factor"))


def column_errors(net):
    """One standard deviation of each independent error that the net's columns describe."""
    for name in ("load", "sgen"):
        columns = ["p_mw", "q_mvar", "scaling", "std_p_percent", "std_p_mw", "std_q_mvar"]
        table = net[name][net[name].in_service].reindex(columns=columns).astype(float)
        for index, row in table.iterrows():
            p = row.std_p_mw if pd.notna(row.std_p_mw) else row.std_p_percent / 100 * abs(row.p_mw)
            if pd.notna(row.std_q_mvar):
                yield {(name, index): 1j * row.std_q_mvar * row.scaling}
            if p > 0:
                q = row.q_mvar / row.p_mw if pd.isna(row.std_q_mvar) and row.p_mw else 0.0
                q *= _q_follows_p(net[name].loc[index])
                yield {(name, index): p * row.scaling * (1 + 1j * q)}


def assert_deviations(net, errors=None, step=1e-3, ignore=()):
    """Every `std_` result agrees with central differences of `runpp` along `errors`."""
    replay = Replay(net)
    results = [
        (key, column)
        for key in net
        if key.startswith("res_") and key.endswith("_cc") and len(net[key])
        for column in net[key].filter(regex="^std_")
        if column[4:] in net[key[:-3]] and f"{key}.{column}" not in ignore
    ]

    def state(error, factor):
        solved = replay.run({place: factor * change for place, change in error.items()})
        return [solved[key[:-3]][column[4:]].to_numpy(float, copy=True) for key, column in results]

    variances = [0.0] * len(results)
    for error in column_errors(net) if errors is None else errors:
        pairs = zip(variances, state(error, step), state(error, -step), strict=True)
        variances = [total + ((up - down) / (2 * step)) ** 2 for total, up, down in pairs]
    for (key, column), variance in zip(results, variances, strict=True):
        ours, theirs = net[key][column].to_numpy(), np.sqrt(variance)
        known = ~np.isnan(ours)
        floor = 1e-8 if "vm" in column else 1e-5
        np.testing.assert_allclose(
            ours[known], theirs[known], 1e-4, floor, err_msg=f"{key}.{column}"
        )
        assert not np.nan_to_num(theirs[~known], posinf=0).any() or key == "res_switch_cc"


def snapshot(net):
    """Copies of everything in the net but its results."""
    skipped = ("converged", "OPF_converged")
    return {
        k: copy.deepcopy(v) for k, v in net.items() if not k.startswith("res_") and k not in skipped
    }


def assert_same(before, after):
    assert before.keys() == after.keys()
    for key, value in before.items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(value, after[key], check_exact=True, obj=key)
        else:
            np.testing.assert_equal(value, after[key], err_msg=key)
