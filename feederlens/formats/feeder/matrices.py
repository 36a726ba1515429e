"""Reading an impedance matrix from two keys of a table."""

from __future__ import annotations

import numpy as np

from feederlens.errors import quoted
from feederlens.formats.fields import Fields, is_number, shown
from feederlens.network.arrays import Floats
from feederlens.network.phases import Matrix, as_matrix

ASYMMETRY = 0.01  # of the largest entry: more than rounding leaves, less than a misplaced value


def complex_matrix(fields: Fields, real_key: str, imaginary_key: str, phases: str) -> Matrix | None:
    real, imaginary = _matrix(fields, real_key, phases), _matrix(fields, imaginary_key, phases)
    if (real_key in fields) != (imaginary_key in fields):
        fields.complain(f"give both {real_key} and {imaginary_key}, or neither.")
    if real is not None and (real.diagonal() < 0).any():
        fields.complain(f"{real_key} has a negative value on its diagonal.")
    if "sigma" in imaginary_key and imaginary is not None and (imaginary.diagonal() < 0).any():
        fields.complain(f"{imaginary_key} has a negative value on its diagonal.")
    return None if real is None or imaginary is None else as_matrix(real + 1j * imaginary)


def _matrix(fields: Fields, key: str, phases: str) -> Floats | None:
    value = fields.raw(key)
    if value is None:
        return None
    rows = [[value]] if is_number(value) else value
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        fields.complain(f"{key} must be a list of rows, such as [[0.04]], not {shown(value)}.")
        return None
    if wrong := [cell for row in rows for cell in row if not is_number(cell)]:
        fields.complain(f"{key} must hold only numbers, not {shown(wrong[0])}.")
        return None
    if not phases:
        return None
    size, widths = len(phases), {len(row) for row in rows} or {0}
    if len(rows) != size or widths != {size}:
        shape = f"is {len(rows)}×{min(widths)}" if len(widths) == 1 else "has rows of unequal length"
        fields.complain(f"{key} {shape}, but phases {quoted(phases)} needs {size}×{size}.")
        return None
    matrix = np.array(rows, float)
    if np.abs(matrix - matrix.T).max() > ASYMMETRY * np.abs(matrix).max():
        fields.complain(f"{key} is not symmetric. Give the whole matrix, not one triangle.")
    return matrix
