"""The bus impedance matrix (Z-bus), as an operator from the currents drawn to the voltage drops."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from feederlens.network.arrays import Complexes

# numpy is several times quicker on two real arrays than on one complex array, so the solver keeps the real
# and the imaginary parts apart, as two *planes*. A complex array is one plane.


class ZBus(ABC):
    """It may be a stack of matrices, such as one for each draw of a model's error. Results then stack too."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of connections."""

    @abstractmethod
    def product(self, current_a: np.ndarray) -> np.ndarray:
        """Drops from currents, both (planes, connections, ticks)."""

    @abstractmethod
    def converted(self, dtype: np.dtype, planes: int) -> ZBus:
        """See `as_type`. One real plane holds the entries' magnitudes."""

    def as_type(self, dtype: DTypeLike) -> ZBus:
        """The same for arrays of this type: complex ones, or real ones in two planes."""
        dtype = np.dtype(dtype)
        if dtype not in self._types:
            self._types[dtype] = self.converted(dtype, 1 if dtype.kind == "c" else 2)
        return self._types[dtype]

    @cached_property
    def _types(self) -> dict[np.dtype, ZBus]:
        return {}

    @cached_property
    def bound(self) -> ZBus:
        """|Z|, in single precision: from the currents' sizes to the most that the drops can be."""
        return self.converted(np.dtype(np.float32), 1)

    def drops(self, current_a: Complexes) -> Complexes:
        """Z·I for (..., connections) currents, in their own precision."""
        rows = current_a.reshape(-1, self.size) if self.size else np.empty((0, 0), current_a.dtype)
        drop_v = self.as_type(rows.dtype).product(rows.T[None])[..., 0, :, :]
        return np.asarray(drop_v.swapaxes(-1, -2).reshape(*drop_v.shape[:-2], *current_a.shape))

    @cached_property
    def matrix(self) -> Complexes:
        """Entry (m, k) is the drop at m for an ampere at k. It grows as the square of the feeder."""
        return np.asarray(self.product(np.eye(self.size, dtype=complex)[None])[..., 0, :, :])


@dataclass(frozen=True, eq=False)
class Dense(ZBus):
    """One matrix product, which is quickest for a small feeder."""

    entries: np.ndarray  # (..., drops, currents), each plane after plane

    @property
    def size(self) -> int:
        return int(self.entries.shape[-1])

    @cached_property
    def matrix(self) -> Complexes:
        return self.entries

    def product(self, current_a: np.ndarray) -> np.ndarray:
        planes, rows, ticks = current_a.shape
        drop_v = self.entries @ current_a.reshape(planes * rows, ticks)
        return np.reshape(drop_v, (*drop_v.shape[:-2], planes, drop_v.shape[-2] // planes, ticks))

    def drops(self, current_a: Complexes) -> Complexes:
        return np.asarray(current_a @ self.as_type(current_a.dtype).matrix.swapaxes(-1, -2))

    def converted(self, dtype: np.dtype, planes: int) -> Dense:
        real, imag = self.entries.real, self.entries.imag
        if planes == 2:
            return Dense(np.block([[real, -imag], [imag, real]]).astype(dtype))
        return Dense((self.entries if dtype.kind == "c" else np.abs(self.entries)).astype(dtype, copy=False))
