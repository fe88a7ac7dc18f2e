"""Array types and the few array idioms that every layer uses."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in most arithmetic, so these three only tell the reader.
Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]

Parts = TypeVar("Parts", bound=Any)


def sum_by(group: Ints, values: NDArray[Any], size: int) -> NDArray[Any]:
    """The sum of real or complex `values` in each of `size` groups."""
    if np.iscomplexobj(values):
        return sum_by(group, values.real, size) + 1j * sum_by(group, values.imag, size)
    return np.bincount(group, values, size).astype(float, copy=False)


def max_by(group: Ints, values: Floats, size: int) -> Floats:
    """The largest of `values` in each of `size` groups; -inf in an empty one."""
    largest = np.full(size, -np.inf)
    np.maximum.at(largest, group, values)
    return largest


def share_by(group: Ints, weights: Floats, size: int) -> Floats:
    """Each weight as a fraction of its group's total; 0 where that total is 0."""
    total = sum_by(group, weights, size)[group]
    return np.divide(weights, total, out=np.zeros(len(weights)), where=total > 0)


def stack_parts(values: Complexes) -> Floats:
    """Real parts, then imaginary parts: the order of the P and Q equations."""
    return np.concatenate([values.real, values.imag])


def taken(whole: Parts, keep: Ints | Mask, **given: Any) -> Parts:
    """A dataclass with the entries `keep` of each array, along its last axis, but for `given`."""
    arrays = (each.name for each in fields(whole) if each.name not in given)
    values = {name: getattr(whole, name) for name in arrays}
    kept = {name: each[..., keep] for name, each in values.items() if isinstance(each, np.ndarray)}
    return replace(whole, **kept, **given)


def joined(parts: Sequence[Parts], shifts: Mapping[str, Ints] = {}, **given: Any) -> Parts:
    """Dataclasses of arrays as one, but for `given`. `shifts` adds a number per part to some."""

    def of_all(name: str) -> NDArray[Any]:
        arrays = [getattr(part, name) for part in parts]
        if name in shifts:
            arrays = [each + shift for each, shift in zip(arrays, shifts[name], strict=False)]
        return np.concatenate(arrays, axis=-1)

    names = (each.name for each in fields(parts[0]) if each.name not in given)
    return replace(parts[0], **{name: of_all(name) for name in names}, **given)
