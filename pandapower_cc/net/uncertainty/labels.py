"""Which element, and which of its powers, the label of an error stands for."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault
from pandapower_cc.model.arrays import Ints, Mask
from pandapower_cc.net.tables import Tables

UNCERTAIN = ("load", "sgen")
_LABEL = re.compile(r"(load|sgen|bus)\s*\.\s*(\d{1,18})")
_POWER = re.compile(r"(.*?)(?:\s*\.\s*(p_mw|q_mvar))?", re.DOTALL)


@dataclass(frozen=True, eq=False)
class Sources:
    """One entry per label. `row` is -1 for a label that is a fault."""

    et: Ints
    row: Ints
    reactive: Mask
    labels: list[str]
    """In the standard form, such as `load.3`."""


def resolve(tables: Tables, labels: Sequence[str], what: str, faults: list[Fault]) -> Sources:
    """A label in the standard form, in any letter case, comes before an element of that name."""
    rows = {
        et: {i: row for row, i in enumerate(tables[et].index.tolist())}
        for et in (*UNCERTAIN, "bus")
    }
    names: dict[str, list[tuple[str, int]]] | None = None
    found: dict[str, tuple[str, int, bool]] = {}
    for label in labels:
        text, power = _POWER.fullmatch(_plain(label)).groups()  # type: ignore[union-attr]
        if match := _LABEL.fullmatch(text):
            places = [(match[1], int(match[2]))] if int(match[2]) in rows[match[1]] else []
        else:
            names = _names(tables) if names is None else names
            places = names.get(text, [])
        et, index = places[0] if len(places) == 1 else ("", -1)
        standard = f"{et}.{index}" + ".q_mvar" * (power == "q_mvar")
        if not et or standard in found:
            problem = (
                f"stands for {standard}, like another label" if et else _why(text, places, names)
            )
            faults.append(Fault(problem, what, column="label", value=label))
            et = ""
            standard = f"?{len(found)}"
        found[standard] = (et, rows[et][index] if et else -1, power == "q_mvar")
    parts = np.array(list(found.values()), object).reshape(-1, 3).T
    return Sources(parts[0], parts[1].astype(np.int64), parts[2].astype(bool), list(found))


def _plain(text: object) -> str:
    return " ".join(str(text).casefold().split())


def _names(tables: Tables) -> dict[str, list[tuple[str, int]]]:
    """The table and index of the loads and sgens that bear each name."""
    names = defaultdict(list)
    for et in UNCERTAIN:
        for index, name in tables[et].source.get("name", pd.Series()).dropna().items():
            whole = isinstance(name, float) and name.is_integer()
            names[_plain(int(name) if whole else name)].append((et, index))
    return names


def _why(
    text: str, places: list[tuple[str, int]], names: dict[str, list[tuple[str, int]]] | None
) -> str:
    """Why `text` stands for no single element."""
    if places:
        return "is the name of " + " and ".join(f"{et}.{index}" for et, index in places[:5])
    if _LABEL.fullmatch(text):
        return "the net has no such element"
    hints = [f"; did you mean {name!r}?" for name in get_close_matches(text, names or (), 1, 0.8)]
    return "".join(["is neither like load.3 or sgen.0, nor the name of a load or sgen", *hints])
