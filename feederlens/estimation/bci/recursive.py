"""Recursive BCI over one span.

Across a line with the drop d = Z·I, measured from the voltage V at its far end, the magnitude falls by
exactly |V + d| − V. That is Re(d), which is linear in the unknowns, plus a small second-order term. BCI takes
that term at the current estimate and fits the rest by least squares, until both agree (the paper's equations
14 and 15). Here each new batch of readings is one more step of that iteration, and only sums are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feederlens.estimation.bci.currents import Flow
from feederlens.estimation.bci.sums import SpanSums
from feederlens.estimation.fit import Fit
from feederlens.estimation.jacobian import drops_per_ohm
from feederlens.estimation.normal_equations import NormalEquations, invert
from feederlens.estimation.observability import fit_observable
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.thresholds import PRIOR_ROUNDS
from feederlens.measurements import bad_data, meter_errors
from feederlens.network.arrays import Bools, Complexes, Floats
from feederlens.network.lines import Line
from feederlens.network.phases import ROTATION

BATCH_TICKS = 16  # readings wait until there are this many, so that a spike stands out among them
WARM_UP_TICKS = 128  # until then the angles and the second-order terms are rough, so older sums fade
WARM_UP_POWER = 3  # a reading's weight grows as this power of its number
SCREENING_ROUNDS = 4  # each sets aside the spikes within a factor of two of the worst
OFFSET_SIGMA_V = 100.0  # in effect no prior: only variation may teach an impedance


@dataclass(frozen=True, eq=False)
class SpanTicks:
    """What a span's regression needs for some ticks."""

    flow: Flow  # (ticks, lines, 3), at the lines' far ends
    anchor_v: Floats  # (ticks,)
    own_v: Floats  # (ticks,)
    angle_rad: Floats  # (ticks, 3): each phase's voltage at the own bus, relative to the head's


class SpanRegression:
    """What batch and recursive BCI share: a span's rows, and which of them are spikes."""

    def __init__(
        self, lines: Sequence[Line], signs: Sequence[int], phase: int, class_variance: float
    ) -> None:
        self.unknowns = Unknowns(lines)
        self.class_variance = class_variance  # of the difference between the two meters
        self._signs = np.array(signs, float)
        self._phase = phase
        # (lines, lines): how each line's own angle enters the angle at each far end, going from the own bus.
        above = np.tri(len(lines)) * (self._signs[:, None] == self._signs)
        self._angle_sums = (self._signs > 0) - above

    def rows(self, seen: SpanTicks, impedance_ohm: Complexes) -> tuple[Floats, Floats]:
        """A row of `SpanSums` for each tick at which all is known, and its extra variance in V².

        That variance is from pseudo-measurements. The impedances are the current estimate for the span's
        lines.
        """
        flow = seen.flow
        known = np.isfinite(seen.anchor_v + seen.own_v + flow.current_a.real.sum(axis=(1, 2)))
        volts = seen.own_v[known, None]
        current = self._in_own_frame(flow.current_a[known], volts, seen.angle_rad[known], impedance_ohm)
        drop = np.einsum("tlq,lq->tl", current, impedance_ohm[:, self._phase])
        given = np.einsum("tlq,lq->tl", current, self.unknowns.known_ohm[:, self._phase]).real
        second_order = np.abs(volts + drop) - volts - drop.real
        difference = (seen.anchor_v - seen.own_v)[known] - (given + second_order) @ self._signs

        lines = range(len(self._signs))
        regressors = drops_per_ohm(self.unknowns, self._phase, lines, current.transpose(1, 2, 0)).T
        regressors = regressors * self._signs[self.unknowns.line]
        # A pseudo-measurement passes through several lines, so on each side errors add before squaring.
        errors = np.sqrt(flow.variance_a2[known]) * np.abs(impedance_ohm[:, self._phase])
        extra_v2 = sum((errors[:, self._signs == side].sum(axis=1) ** 2).sum(axis=1) for side in (1, -1))
        return np.column_stack([regressors, np.ones(len(volts)), difference]), np.asarray(extra_v2)

    def _in_own_frame(
        self, current_a: Complexes, own_v: Floats, angle_rad: Floats, impedance_ohm: Complexes
    ) -> Complexes:
        """The currents relative to this span's phase. Load pulls the phases away from being 120° apart."""
        current = current_a * ROTATION
        drops = (current.swapaxes(0, 1) @ impedance_ohm.swapaxes(1, 2)).swapaxes(0, 1) / ROTATION
        angles = angle_rad[:, None] + self._angle_sums @ (drops.imag / own_v[..., None])
        return np.asarray(
            current / ROTATION[self._phase] * np.exp(1j * (angles - angles[..., [self._phase]]))
        )

    def added(
        self,
        past: SpanSums,
        rows: Floats,
        extra_v2: Floats,
        prior: NormalEquations,
        variance: float,
    ) -> SpanSums:
        """The sums with those rows added that are not spikes. `prior` is a weak prior on the unknowns."""
        weight = variance / (variance + extra_v2)
        weight *= self._sound(past, rows, weight, prior, variance)
        return SpanSums(past.gram + (rows.T * weight) @ rows)

    def _sound(
        self, past: SpanSums, rows: Floats, weight: Floats, prior: NormalEquations, variance: float
    ) -> Bools:
        """The rows that are no spikes, by the studentised residual r·√(w / (1 − h)), where h is the leverage.

        That tests each row against a fit to all the others, so a spike cannot draw the fit towards itself.
        For a row that is already left out, the sign of h changes.
        """
        gain_matrix, right_side = past.gram[:-1, :-1].copy(), past.gram[:-1, -1].copy()
        gain_matrix[:-1, :-1] += variance * prior.gain_matrix
        right_side[:-1] += variance * prior.right_side
        gain_matrix[-1, -1] += variance / OFFSET_SIGMA_V**2
        columns, difference = rows[:, :-1], rows[:, -1]
        sound = np.ones(len(rows), bool)
        for _ in range(SCREENING_ROUNDS if len(rows) else 0):
            weighted = columns.T * (weight * sound)
            inverse = invert(gain_matrix + weighted @ columns)
            error = difference - columns @ (inverse @ (right_side + weighted @ difference))
            leverage = weight * ((columns @ inverse) * columns).sum(axis=1)
            score = np.abs(error) * np.sqrt(
                weight / np.maximum(1 + np.where(sound, -leverage, leverage), 1e-9)
            )
            # The rows' own spread counts too, so that a lasting change is learnt and not rejected.
            sigma = max(np.sqrt(variance), float(meter_errors.robust_sigma(score)))
            # The worst go first: they may have made sound rows look bad.
            limit = max(float(bad_data.spike_limit_v(sigma**2)), score.max(where=sound, initial=0) / 2)
            sound, before = score <= limit, sound
            if (sound == before).all():
                break
        return sound


class RecursiveBci:
    """One connection's estimator: recursive least squares with forgetting, in memory fixed by its span."""

    fit: Fit
    impedance_ohm: Complexes  # (lines, 3, 3)
    _sums: SpanSums
    _added: int  # ticks, however they are weighted
    _variance: float
    _rows: Floats  # those waiting to be added to the sums
    _extra_v2: Floats

    def __init__(self, regression: SpanRegression) -> None:
        self.regression = regression
        size = len(regression.unknowns)
        self.restore(SpanSums.empty(size))

    def restore(self, sums: SpanSums) -> None:
        """Go on from sums kept earlier."""
        # Sums with no ticks of their own were carried over from other spans, and must not fade as rough.
        self._added = WARM_UP_TICKS if sums.gram.any() and not sums.ticks else round(sums.ticks)
        self._adopt(sums, None)

    @property
    def ticks(self) -> float:
        """The weight of those that the estimate rests on."""
        return self._sums.ticks

    def fade(self, forgetting: float) -> None:
        """What it has taken in so far keeps this share of its weight."""
        self._sums = SpanSums(self._sums.gram * forgetting)

    def update(self, seen: SpanTicks, forgetting: float = 1.0) -> None:
        """Take in some ticks. What came before them keeps the share `forgetting` of its weight."""
        rows, extra_v2 = self.regression.rows(seen, self.impedance_ohm)
        self._rows, self._extra_v2 = np.vstack([self._rows, rows]), np.append(self._extra_v2, extra_v2)
        self.fade(forgetting)
        if len(self._rows) >= BATCH_TICKS:
            sums, start = self.sums(), self.fit if self._added >= WARM_UP_TICKS else None
            self._added += len(self._rows)
            self._adopt(sums, start)

    def sums(self) -> SpanSums:
        """The sums of all readings so far."""
        past = self._sums
        if 0 < self._added < WARM_UP_TICKS:
            past = SpanSums(past.gram * (self._added / (self._added + len(self._rows))) ** WARM_UP_POWER)
        return self.regression.added(
            past, self._rows, self._extra_v2, self.fit.prior.normal_equations(), self._variance
        )

    def _adopt(self, sums: SpanSums, start: Fit | None) -> None:
        self._sums = sums
        self._rows, self._extra_v2 = np.empty((0, len(sums.gram))), np.empty(0)
        self._variance = sums.variance(self.regression.class_variance)
        self.fit = fit_observable(
            self.regression.unknowns,
            sums.normal_equations(self._variance),
            start,
            1 if start else PRIOR_ROUNDS,
        )
        self.impedance_ohm = self.regression.unknowns.impedances(self.fit.values)
