"""Which units are wind or PV. pandapower has no column that must say so."""

import re

import numpy as np

from pandapower_cc.model.arrays import Mask, max_by
from pandapower_cc.net.case import Case
from pandapower_cc.net.units import BALANCING, Block


def _words(alternatives: str) -> re.Pattern[str]:
    """Between anything but letters, so that 309_WIND_1 is found and Windsor is not."""
    return re.compile(rf"(?<![^\W\d_])(?:{alternatives})(?![^\W\d_])", re.IGNORECASE)


_WEATHER = _words(
    r"wind|wind(?:farm|park|power|turbine|gen|kraft|energ)[a-z]*|solar[a-z]*|photovolt[a-z]*"
    r"|pv|pva|rtpv|wp|wt|wtg|wka|wea|res|renewables?"
)
_DISPATCHABLE = _words(
    r"chp|bhkw|diesel|gas|coal|lignite|oil|nuclear|waste|bio[a-z]*|hydro[a-z]*|river|fuel"
    r"|batter[a-z]*|bess|storage|statcom"
)


def is_wind_or_pv(case: Case, block: Block) -> Mask:
    """For each gen or sgen of `block`, by its `type`, else its `name`, else how it is offered."""
    found = _offered_like_weather(case, block)
    for column in ("name", "type"):
        if column in block.table.source:
            texts = list(map(str, block.table.source[column].iloc[block.rows]))
            found[[bool(_DISPATCHABLE.search(text)) for text in texts]] = False
            found[[bool(_WEATHER.search(text)) for text in texts]] = True
    return found


def _offered_like_weather(case: Case, block: Block) -> Mask:
    """An sgen that costs nothing and can be curtailed to nothing, away from the power stations.

    pandapower's converters turn the second and later machines of a station into sgens.
    """
    tables, costs = case.network.tables, case.problem.opf.costs
    if block.key != "sgen":
        return np.zeros(len(block.rows), bool)
    slope = max_by(costs.segments.power, costs.segments.slope, len(costs.linear))
    priced = ((costs.linear > 0) | (costs.quadratic > 0) | (slope > 0))[block.units]
    priced &= bool(len(tables["poly_cost"]) or len(tables["pwl_cost"]))
    stations = np.concatenate([tables[name]["bus"] for name in BALANCING])
    return ~priced & ~(np.abs(block["min_p_mw"]) > 0) & ~np.isin(block["bus"], stations)
