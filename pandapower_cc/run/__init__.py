"""The signature and the manual of `runcc_opf`. Its work is loaded at the first call."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pandapower_cc.run.loops import is_inside_loop, without_loop_keywords

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from pandapower_cc.net.uncertainty import Uncertainty


def runcc_opf(
    net: pandapowerNet,
    epsilon: float | Mapping[str, float] = 0.05,
    *,
    std_percent: float | None = None,
    correlation: float | pd.DataFrame = 0,
    uncertainty: Uncertainty | None = None,
    distribution: Any = "normal",
    joint: bool = False,
    participation: str = "slack_weight",
    curtailment: str = "set_point",
    enforce_q_lims: bool = False,
    run_control: bool = False,
    nminus1_cases: str | Mapping[str, Mapping[str, Any]] | None = None,
    epsilon_nminus1: float | Mapping[str, float] | None = None,
    opf_flow_lim: str = "I",
    method: str = "fixed_point",
    backend: str = "auto",
    on_shortfall: str = "warn",
    max_iteration: int = 50,
    tolerance: float | Mapping[str, float] | None = None,
    acceleration: bool = True,
    nonlinear_samples: int | None = None,
    seed: int = 0,
    gamma_g: float = 1.0,
    rescale_threshold: float | None = None,
    k_x: float | None = None,
    warm_start: bool | None = None,
    solver_tolerance: float = 1e-8,
    solver_time_limit: float | None = None,
    solver_log_level: int = 0,
    progress: bool | None = None,
    **unknown: Any,
) -> None:
    """Find the cheapest dispatch whose limits each hold with probability 1 - `epsilon`.

    Writes all that `runopp` writes, and `res_cc_risk`, `res_cc_summary`, `res_cc_iterations`
    and `res_<element>_cc`. The input tables are never changed.

    Parameters
    ----------
    net : pandapowerNet
        Errors come from the columns `std_p_percent`, `std_p_mw` and `std_q_mvar` of its loads
        and sgens.
    epsilon : float or dict
        The accepted probability of breaking each side of each limit, in (0, 0.5]. A dict sets
        it by kind: `vm`, `va`, `p`, `q`, `loading`. 0.5 is the deterministic OPF.
    std_percent : float, optional
        The error of fixed loads and sgens that have none of their own, in percent of `p_mw`.
        5 if no uncertainty is given anywhere.
    correlation : float or DataFrame
        One coefficient between all P errors of the columns, or a matrix with labels like `load.3`.
    uncertainty : Uncertainty, optional
        The errors, in place of the columns.
    distribution : {"normal", "unimodal", "any", "empirical"} or frozen SciPy distribution
        What is known of the errors beyond mean and covariance. "empirical" takes the quantiles
        of the uncertainty's history. A SciPy distribution gives each error its shape.
    joint : bool
        Whether all limits together, not each alone, hold with probability 1 - `epsilon`.
    participation : {"slack_weight", "capacity", "optimal"}
        How units share the balancing power: by that column, by their P range, or by factors that
        are chosen with the dispatch. Sgens, loads and storages take part only with a weight.
    curtailment : {"set_point", "cap"}
        Whether a controllable sgen's error adds to its set point, or to its `max_p_mw`. The run
        then chooses a cap on its output, for the least expected cost.
    enforce_q_lims : bool
        As in `runpp`: a gen or dcline at its Q limit stays there, and lets its voltage go.
    run_control : bool
        As in `runpp`: the net's tap, shunt and DER controllers act, at the forecast and on every
        error. Margins cover each dead band.
    nminus1_cases : {"branches", "all"} or dict, optional
        The outages after which the limits must hold too, like `{"line": {"index": [0, 1]}}`.
        Adds `res_cc_nminus1`, `res_cc_risk_nminus1` and `res_cc_redispatch`.
    epsilon_nminus1 : float or dict, optional
        Like `epsilon`, given an outage. By default the same.
    opf_flow_lim : {"I", "S"}
        Whether `max_loading_percent` limits current or apparent power.
    method : {"fixed_point", "direct"}
        Algorithm 1, or from its result problem (17) itself, which can be a little cheaper.
    backend : {"auto", "ipopt", "pandamodels"}
        What solves each OPF: IPOPT in this process, or PowerModels.jl through PandaModels.
        "auto" takes PandaModels where its bridge can work, and IPOPT from any solve that fails.
    on_shortfall : {"warn", "raise"}
        What to do if some limits cannot get their full margin.
    max_iteration : int
        The most OPF solves.
    tolerance : float or dict, optional
        Stop once no margin of a kind moves by more than this, in p.u., degree, MW, Mvar or
        percent. By default, once no margin that matters moves by more than 0.2 % of its
        quantity's standard deviation.
    acceleration : bool
        Damp or accelerate margins that cycle or crawl. False is the paper's plain iteration.
    nonlinear_samples : int, optional
        The AC power flows that check and correct the margins. By default, as many as it takes: a
        few dozen where the response is linear. 0 is the linear method, with no check.
    seed : int
        Of the draws behind `joint`, a SciPy `distribution` and `nonlinear_samples`.
    gamma_g : float
        The paper's factor on the margins of flows. Probabilities are reported without it.
    rescale_threshold, k_x : float, optional
        The paper's rescaling: if its bound B, with this K_x, exceeds the threshold, margins are
        computed for Σ / B. Probabilities are reported for the real Σ.
    warm_start : bool, optional
        Start from the last warm run on this net object. By default, only inside
        `run_timeseries` and `run_control`.
    solver_tolerance, solver_time_limit, solver_log_level
        IPOPT's `tol`, its seconds per solve, and its `print_level`.
    progress : bool, optional
        By default, long runs show a progress bar in terminals and notebooks.

    Raises
    ------
    InputError
        With every fault of the net and the keywords. The net is left as it was.
    CCOPFNotConverged
        If there is no dispatch. The net's results are cleared.
    BackendUnavailable
        If the backend that was named cannot run.

    Warns
    -----
    ShortfallWarning
        If some limit holds with less than its probability, or some outage is not secure.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("net", "unknown")}
    from pandapower_cc.run.pipeline import run

    run(
        net,
        without_loop_keywords(keywords | unknown),
        is_inside_loop(unknown),
        "recycle" in unknown,
    )
