"""Columns that several of the net's tables get in the same way."""

from typing import Any

import numpy as np
import pandas as pd


def limit(values: pd.Series) -> np.ndarray:
    """No limit is NaN, as infinity does not survive pandapower's JSON."""
    return np.where(np.isfinite(values), values, np.nan)


def identity(rows: pd.DataFrame) -> dict[str, Any]:
    """The name, status and file row, as keywords of pandapower's create functions."""
    return {
        "name": rows["name"].to_numpy(),
        "in_service": rows.in_service.to_numpy(),
        "matpower_row": rows.index.to_numpy(),
    }


def placed(
    rows: pd.DataFrame, et: str, first: int, scale: Any = 1.0, offset: Any = 0.0
) -> pd.DataFrame:
    """Which elements stand for these rows of the file, numbered from `first`.

    The power that the file prices is `scale` times the element's own, plus `offset`.
    """
    element = first + np.arange(len(rows))
    places = {"et": et, "element": element, "scale": scale, "offset": offset}
    return pd.DataFrame(places, index=rows.index)
