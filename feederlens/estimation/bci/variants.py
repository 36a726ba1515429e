"""The BCI paper's other forms, as changes to a span's sums (Iakovlev, Evans and Mareels, section III).

The linearised forms (LBCI) neglect every angle between voltages. A regulariser adds μ times the squares of
the drop's imaginary part to the cost, and μ = 1 makes equation 11. As the real part has a constant for the
meters' offset, the imaginary part has one too: the two terms then weigh against each other as in the paper.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from feederlens.errors import InputError, quoted
from feederlens.estimation.bci.currents import Flow
from feederlens.estimation.bci.recursive import SpanRegression, SpanTicks
from feederlens.estimation.bci.spans import Span
from feederlens.estimation.bci.sums import SpanSums
from feederlens.estimation.noise import power_gain_sigmas
from feederlens.estimation.normal_equations import JITTER
from feederlens.measurements.meter_errors import FEWEST_TICKS
from feederlens.network.arrays import Floats
from feederlens.network.reduction import Tree

USUAL_REGULARISATION = {"bci": 0.0, "lbci": 1.0, "lbci-old": 0.0}


@dataclass(frozen=True)
class Variant:
    name: str = "bci"
    regularisation: float = 0.0
    total_least_squares: bool = False

    @classmethod
    def checked(cls, name: str, regularisation: float | None, total_least_squares: bool) -> Variant:
        if name not in USUAL_REGULARISATION:
            raise InputError(
                f"BCI has no variant {quoted(name)}. Choose {' or '.join(USUAL_REGULARISATION)}."
            )
        if regularisation is None:
            regularisation = USUAL_REGULARISATION[name]
        if not 0 <= regularisation <= 1:
            raise InputError(f"The regularisation must be from 0 to 1, not {regularisation:g}.")
        return cls(name, float(regularisation), total_least_squares)

    @property
    def linear(self) -> bool:
        return self.name != "bci"


@dataclass(frozen=True, eq=False)
class AdjustedSums(SpanSums):
    """Sums whose equations were changed. Their noise is still that of the readings."""

    read: SpanSums

    def variance(self, class_variance: float) -> float:
        return self.read.variance(class_variance)


def linear_rows(regression: SpanRegression, seen: SpanTicks) -> Floats:
    """A span's rows with no second-order term, and no angle from one of its lines to the next."""
    return regression.rows(seen, np.zeros_like(regression.unknowns.known_ohm))[0]


def regulariser(regression: SpanRegression, seen: SpanTicks, weight: Floats) -> Floats:
    """The products of the equations which say that the imaginary part of the span's drop does not vary."""
    turned = Flow(-1j * seen.flow.current_a, seen.flow.variance_a2)
    level_v = np.where(np.isfinite(seen.anchor_v), seen.own_v, np.nan)
    rows = linear_rows(regression, replace(seen, flow=turned, anchor_v=level_v))
    return _centred((rows.T * weight) @ rows)


def current_sigmas(tree: Tree, drawn: list[Flow]) -> Floats:
    """(connections,) in A, for both parts of a current: its meter's class for power, of full scale.

    Full scale is `max_import_a`, or else the largest current that was read.
    """
    largest = [np.nan_to_num(np.abs(flow.current_a)).max(initial=0) for flow in drawn]
    full_scale_a = [
        meter.max_import_a or amps for (meter, _), amps in zip(tree.connections, largest, strict=True)
    ]
    return np.asarray(power_gain_sigmas(tree) * full_scale_a)


def row_covariance(tree: Tree, span: Span, regression: SpanRegression, sigma_a: Floats) -> Floats:
    """The covariance of the errors in one row. A meter's error is in all the lines that feed it."""
    on_phase = sigma_a[:, None] * (tree.phase[:, None] == range(3))
    error_a = tree.feeds[list(span.lines)].T[:, :, None] * on_phase[:, None]
    error_a = np.concatenate([error_a, 1j * error_a])
    level_v = np.ones(len(error_a))
    seen = SpanTicks(Flow(error_a, np.zeros(error_a.shape)), level_v, level_v, np.zeros((len(error_a), 3)))
    rows = linear_rows(regression, seen)
    rows[:, -2] = 0
    covariance = rows.T @ rows
    covariance[-1, -1] += regression.class_variance
    return covariance


def currents_noise(sums: SpanSums, covariance: Floats) -> Floats:
    """The part of the sums that total least squares puts down to noise.

    It is λ times the errors' covariance, for the least generalised eigenvalue λ of the centred sums. So the
    classes set only the proportions between the errors, and the readings set their size.
    """
    if sums.ticks < FEWEST_TICKS:
        return np.zeros_like(covariance)
    centred = _centred(sums.gram)
    scale = np.sqrt(sums.gram.diagonal() + covariance.diagonal())
    scale[scale == 0] = 1
    sizes, directions = np.linalg.eigh(centred / np.outer(scale, scale))
    whitened = directions / np.sqrt(np.maximum(sizes, JITTER)) / scale[:, None]
    return np.asarray(covariance / np.linalg.eigvalsh(whitened.T @ covariance @ whitened)[-1])


def adjusted(sums: SpanSums, change: Floats) -> AdjustedSums:
    gram = sums.gram + change
    gram[-1, -1] = sums.gram[-1, -1]  # it only tells whether the voltage difference varies at all
    np.fill_diagonal(gram, np.maximum(gram.diagonal(), 0))  # rounding, in a column that was all noise
    return AdjustedSums(gram, sums)


def _centred(gram: Floats) -> Floats:
    return gram - np.outer(gram[-2], gram[-2]) / gram[-2, -2] if gram[-2, -2] else gram
