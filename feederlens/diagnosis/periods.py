"""When a meter's fault began and ended. A meter that has been mended must not go on being corrected."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from feederlens.diagnosis.corrections import MeterCorrection, Move, Period
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import FINEST_V, PROOF, Examination, surprise
from feederlens.estimation.doubts import taken_w
from feederlens.estimation.prediction import voltage_errors
from feederlens.measurements import meter_errors
from feederlens.measurements.readings import Readings, time_texts
from feederlens.network.arrays import Bools, Floats, median

FINEST_W = 20.0  # of the head's balance


def dated(suspect: Hypothesis, proof: Examination, seen: Examination) -> Hypothesis:
    """The suspect, confined to the ticks at which its correction helps."""
    finding, correction = suspect
    assert isinstance(correction, MeterCorrection)
    time, time_ms = seen.readings.time, seen.readings.time_ms
    known = np.isin(time, proof.readings.time)
    corrected = correction.correct(seen.feeder, seen.readings)
    mended = _errors(proof, corrected, known)
    # Only the fit of the readings as they are has a meter that moved in its declared place.
    as_read = _errors(seen if isinstance(correction, Move) else proof, seen.readings, known | True)
    floor = np.append(np.full(mended.shape[1] - 3, FINEST_V), [FINEST_W] * 3)
    sigma = np.maximum(meter_errors.MAD_TO_SIGMA * median(np.abs(mended[known]), axis=0), floor)
    gain = np.nansum(surprise(as_read / sigma) - surprise(mended / sigma), axis=1)
    # A shift leaves gaps, at either end too, which say nothing of it.
    gaps, before = (np.isnan(each.meters.active_power_w) for each in (corrected, seen.readings))
    first, end = _best_run(np.where((gaps != before).any(axis=1), 0, gain))
    period = Period(time_ms[first] if first else -math.inf, time_ms[end] if end < len(time) else math.inf)
    finding = replace(finding, since=time[first])
    if not period.ongoing:
        detail = f"{finding.detail} That ended at {time_texts(time[[end]])[0]}."
        finding = replace(finding, until=time[end], detail=detail)
    return Hypothesis(finding, replace(correction, period=period))


def _errors(fit: Examination, readings: Readings, known: Bools) -> Floats:
    """(ticks, connections + 3): of each voltage, and of the head's balance on each phase."""
    left_w = readings.head.active_power_w - taken_w(fit.tree, readings)
    return np.hstack([voltage_errors(fit.tree, fit.impedance_ohm, readings, known), left_w])


def _best_run(gain: Floats) -> tuple[int, int]:
    """The first tick and the end of the run that gains most. Leaving out either end needs proof."""
    total = np.append(0, np.cumsum(gain))
    end = int((total - np.minimum.accumulate(total)).argmax())
    first = int(total[: end + 1].argmin())
    return first if total[first] < -PROOF else 0, end if total[end] - total[-1] > PROOF else len(gain)
