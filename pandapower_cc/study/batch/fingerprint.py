"""Digests of a study's inputs, by which a changed study is refused its old file."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.net.controllers import with_controllers
from pandapower_cc.net.tables import read_tables
from pandapower_cc.net.uncertainty.distribution import distribution_name
from pandapower_cc.results.checksums import of_controllers
from pandapower_cc.study.batch.plan import Plan
from pandapower_cc.study.batch.scenario import Study


def fingerprints(study: Study, plan: Plan) -> dict[str, str]:
    """By the name under which the user knows each input."""
    tables = {
        f"net.{name}": table.loc[:, table.notna().any()].sort_index(
            axis=1, key=lambda names: names.astype(str)
        )
        for name, table in study.net.items()
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_"))
    }
    values = {f"net.{name}": study.net.get(name) for name in ("sn_mva", "f_hz", "user_pf_options")}
    if "net.controller" in tables:
        # The table itself shows only their classes.
        controlled = with_controllers(study.net, read_tables(study.net, []), [])
        values["net.controller"] = round(of_controllers(controlled), 6)
    parts: dict[str, Any] = {"cases": [plan.labels, plan.cases], "profiles": study.profiles}
    parts |= {"record": study.record, "samples": study.samples, **study.settings}
    return {name: _digest(part) for name, part in (tables | values | parts).items()}


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(piece if isinstance(piece, bytes) else f"{piece}\0".encode(errors="replace"))
    return digest.hexdigest()[:16]


def _pieces(value: Any) -> Iterator[str | bytes]:
    """The content, apart from types that mean the same, and from addresses in memory."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        numbers = value.astype("<f8")
        yield from (str(value.shape), np.where(np.isnan(numbers), np.nan, numbers).tobytes())
    elif (parts := _parts(value)) is not None:
        yield f"[{len(parts)}"
        for part in parts:
            yield from _pieces(part)
    elif pd.api.types.is_scalar(value):
        yield (
            "" if pd.isna(value) else repr(float(value)) if isinstance(value, Real) else str(value)
        )
    else:
        yield type(value).__name__


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, *(cells.infer_objects() for _, cells in value.items())]
    if isinstance(value, pd.Index | pd.Series):
        return [value.to_numpy()]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if hasattr(value, "ppf"):
        return [distribution_name(value), value.ppf(np.linspace(0.01, 0.99, 99))]
    if dataclasses.is_dataclass(value):
        # The factors of a history or covariance differ in their last bits between machines.
        return [
            np.float32(each) if isinstance(each, np.ndarray) else each
            for each in vars(value).values()
        ]
    return None
