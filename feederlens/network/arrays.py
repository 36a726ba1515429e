"""Array types, and arithmetic on arrays with gaps. Each function's docstring gives the shapes."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Times: TypeAlias = NDArray[np.datetime64]


def median(values: Floats, axis: int) -> Floats:
    """The median of the values that are not NaN; zero where there are none."""
    if values.shape[axis] == 1:
        return np.nan_to_num(values.squeeze(axis))
    ordered = np.moveaxis(values, axis, -1).copy()  # in one piece, or sorting copies each row twice
    ordered.sort()
    count = np.isfinite(values).sum(axis, dtype=np.int32)[..., None]
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    both = np.nan_to_num(np.take_along_axis(ordered, middle, -1))
    return np.asarray((both[..., 0] + both[..., 1]) / 2)


def by_column(*parts: np.ndarray) -> np.ndarray:
    """Arrays of (ticks,) or (ticks, columns) side by side, with each column in one piece.

    There are many more ticks than columns, and numpy is several times quicker along long rows.
    """
    return np.concatenate([np.atleast_2d(np.ascontiguousarray(each.T)) for each in parts]).T


def finite(values: np.ndarray) -> np.ndarray:
    """With zero for each value that is not. It is the same array if all are."""
    return values if (sound := np.isfinite(values)).all() else np.where(sound, values, 0)


def squared_size(values: Complexes) -> Floats:
    squared: Floats = np.square(values.real)
    squared += np.square(values.imag)
    return squared


def hold_last(values: np.ndarray, before: np.ndarray) -> np.ndarray:
    """(ticks, columns) with each NaN replaced by the last value above it, or by `before`."""
    stacked = np.vstack([before, values])
    rows = np.where(np.isnan(stacked), 0, np.arange(len(stacked))[:, None])
    return np.take_along_axis(stacked, np.maximum.accumulate(rows), 0)[1:]
