"""Forecast errors by label, as users state them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pandapower_cc.errors import Fault, InputError
from pandapower_cc.formats.decoding import naming
from pandapower_cc.model.arrays import Floats

MAX_DENSE_LABELS = 10_000
"""A dense matrix over so many errors takes 800 MB."""

_ROUNDING = 1e-6
"""An eigenvalue of a correlation matrix may lie this far below 0, relative to the largest."""


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The joint distribution of forecast errors, in MW and Mvar. Build it with a `from_` method.

    A label names the P of an element, as `load.3` or `sgen.0`, or its Q, as `load.3.q_mvar`. The
    element's name may stand for `load.3`. `bus.7` and `bus.7.q_mvar` are extra demand at a bus.
    An error is the actual power less the forecast, in the element's own sign; `scaling` does not
    apply. Without a Q label, Q follows P at the element's power factor.

    Attributes
    ----------
    labels : tuple of str
    mean : ndarray
        The bias of each error.
    own_std, factors : ndarray
        The covariance is `diag(own_std²) + factors @ factors.T`.
    history : ndarray or None
        The observations that the moments come from, a row each.
    """

    labels: tuple[str, ...]
    mean: Floats
    own_std: Floats
    factors: Floats
    history: Floats | None = None

    def __repr__(self) -> str:
        observed = "" if self.history is None else f" from {len(self.history)} observations"
        return f"<Uncertainty of {len(self.labels)} errors{observed}>"

    @classmethod
    def from_covariance(
        cls, covariance: Any, labels: Sequence[str] | None = None, *, mean: Any = None
    ) -> "Uncertainty":
        """From a covariance in MW², which may be singular.

        Parameters
        ----------
        covariance : DataFrame or array_like
            A DataFrame has the labels as index and as columns.
        labels : sequence of str, optional
            For an array.
        mean : Series, dict or array_like, optional
            The errors' bias. Labels that it leaves out have none.
        """
        names, matrix = square_matrix(covariance, labels, "covariance")
        own_std, factors = factorised(matrix, "covariance")
        return cls(names, _bias(mean, names), own_std, factors)

    @classmethod
    def from_samples(cls, samples: Any, labels: Sequence[str] | None = None) -> "Uncertainty":
        """From a history of errors: a column per label, a row per observation.

        Its mean counts as a bias of the forecast. There may be fewer rows than columns.
        """
        names, history = labelled_values(samples, labels, "samples")
        if len(history) < 2:
            raise InputError(f"samples: at least 2 observations are needed, not {len(history)}")
        mean = history.mean(axis=0)
        centred = (history - mean) / np.sqrt(len(history) - 1)
        factors = np.linalg.qr(centred).R if len(history) > len(names) else centred
        return cls(names, mean, np.zeros(len(names)), factors.T, history)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        *,
        sheet: str | int | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        unit: str | None = None,
    ) -> "Uncertainty":
        """From a CSV or Excel file that holds a history of errors, or a labelled covariance.

        Parameters
        ----------
        path : str or os.PathLike
        sheet, decimal, encoding : optional
            Needed only where the file leaves them open; the error then says so.
        unit : {"W", "kW", "MW"}, optional
            That of the file's numbers, with Q in var, kvar or Mvar, and a covariance in its
            square. By default MW. A file that states another is refused.
        """
        from pandapower_cc.formats.error_file import read_error_file

        table = read_error_file(path, sheet=sheet, decimal=decimal, encoding=encoding, unit=unit)
        with naming(Path(path)):
            is_history = isinstance(table.index, pd.RangeIndex)
            return cls.from_samples(table) if is_history else cls.from_covariance(table)

    def relabelled(self, labels: Sequence[str]) -> "Uncertainty":
        return replace(self, labels=tuple(labels))

    def scaled(self, factor: float) -> "Uncertainty":
        """Every error, bias included, times `factor`."""
        history = None if self.history is None else self.history * factor
        mean, own_std, factors = (factor * part for part in (self.mean, self.own_std, self.factors))
        return Uncertainty(self.labels, mean, own_std, factors, history)


def labelled_values(
    table: Any, labels: Sequence[str] | None, what: str
) -> tuple[tuple[str, ...], Floats]:
    """The column labels and a copy of the numbers. Raises `InputError`."""
    if labels is None and not isinstance(table, pd.DataFrame | dict):
        raise InputError(
            f"{what}: pass a DataFrame whose columns are labels like load.3, or labels="
        )
    try:
        frame = pd.DataFrame(table)
        frame = frame if labels is None else frame.set_axis(list(labels), axis=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what}: not a table with one column per label ({error})") from None
    names = pd.Index([str(label).strip() for label in frame.columns])
    if names.empty or names.has_duplicates:
        cause = f"{names[names.duplicated()][0]} occurs twice" if len(names) else "there are none"
        raise InputError(f"{what}: labels must be distinct, but {cause}")
    plain = all(dtype.kind in "fiu" for dtype in frame.dtypes)
    numbers = frame if plain else frame.astype(str).apply(pd.to_numeric, errors="coerce")
    values = numbers.to_numpy(float, na_value=np.nan, copy=True)
    bad = np.argwhere(~np.isfinite(values))[:1000]
    if len(bad):
        cells = (
            (frame.index[row], names[column], str(frame.iat[row, column])) for row, column in bad
        )
        raise InputError(Fault("must be a finite number", f"{what} row", *cell) for cell in cells)
    return tuple(names), values


def square_matrix(
    table: Any, labels: Sequence[str] | None, what: str
) -> tuple[tuple[str, ...], Floats]:
    """The labels and numbers of a symmetric matrix. Raises `InputError`."""
    if max(np.shape(table) if hasattr(table, "shape") else (), default=0) > MAX_DENSE_LABELS:
        raise InputError(
            f"{what}: a matrix may have at most {MAX_DENSE_LABELS} labels; use samples"
        )
    names, matrix = labelled_values(table, labels, what)
    if len(matrix) != len(names):
        raise InputError(f"{what}: must be square, not {len(matrix)} by {len(names)}")
    has_row_labels = isinstance(table, pd.DataFrame) and not isinstance(table.index, pd.RangeIndex)
    if labels is None and has_row_labels:
        rows = pd.Index([str(label).strip() for label in table.index])
        if set(rows) != set(names):
            raise InputError(
                f"{what}: index and columns differ in {sorted(set(rows) ^ set(names))}"
            )
        matrix = matrix[rows.get_indexer(names)]
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    uneven = np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING * scale)
    if len(uneven):
        raise InputError(f"{what}: not symmetric at {' and '.join(names[at] for at in uneven[0])}")
    return names, (matrix + matrix.T) / 2


def factorised(matrix: Floats, what: str) -> tuple[Floats, Floats]:
    """`own_std` and `factors` of a covariance. Raises `InputError` if it is indefinite."""
    variance = matrix.diagonal()
    tied = np.flatnonzero((np.count_nonzero(matrix, axis=1) > (variance != 0)) | (variance < 0))
    own_std = np.sqrt(variance.clip(0.0))
    # Scaling keeps a 5 kW error from drowning in the rounding of a 500 MW one.
    scale = np.where(own_std[tied] > 0, own_std[tied], 1.0)
    values, vectors = np.linalg.eigh(matrix[np.ix_(tied, tied)] / np.outer(scale, scale))
    largest = values.max(initial=0.0)
    if values.min(initial=0.0) < -_ROUNDING * largest:
        lowest = np.linalg.eigvalsh(matrix)[0]
        raise InputError(
            f"{what}: not positive semidefinite; its smallest eigenvalue is {lowest:.6g}"
        )
    kept = values > 1e-12 * largest
    factors = np.zeros((len(matrix), kept.sum()))
    factors[tied] = scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    own_std[tied] = 0.0
    return own_std, factors


def _bias(mean: Any, labels: tuple[str, ...]) -> Floats:
    """The `mean` keyword as an array in the order of `labels`. Raises `InputError`."""
    if mean is None:
        return np.zeros(len(labels))
    if not isinstance(mean, pd.Series | dict):
        return labelled_values([mean], labels, "mean")[1][0]
    names, values = labelled_values(pd.DataFrame([dict(mean)]), None, "mean")
    if unknown := sorted(set(names) - set(labels)):
        raise InputError(f"mean: the covariance has no label {unknown[0]}")
    return pd.Series(values[0], names).reindex(labels, fill_value=0.0).to_numpy()
