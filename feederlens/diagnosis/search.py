"""A greedy search: test the detectors' hypotheses, accept the likeliest, correct the data, and go on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from feederlens.diagnosis import thresholds
from feederlens.diagnosis.corrections import MeterCorrection, Period
from feederlens.diagnosis.detectors.changes import impedance_changes
from feederlens.diagnosis.detectors.clocks import shifted_clocks
from feederlens.diagnosis.detectors.unmetered import unmetered_loads
from feederlens.diagnosis.detectors.voltmeters import offsets, stuck_meter
from feederlens.diagnosis.detectors.wiring import miswired
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.periods import dated
from feederlens.diagnosis.residuals import Residuals, fit_residuals, log_likelihood_ratio


class _Test(NamedTuple):
    log_ratio: float  # of the hypothesis's likelihood to the null's
    hypothesis: Hypothesis
    corrected: Residuals


def accepted_hypotheses(residuals: Residuals) -> tuple[list[Hypothesis], Residuals]:
    """The faults, in the order in which their corrections apply, and the residuals that those leave."""
    faults: list[Hypothesis] = []
    while len(faults) < thresholds.MOST_FAULTS and (test := _next_fault(residuals)):
        finding = test.hypothesis.finding
        if any((finding.kind, finding.element) == (f.finding.kind, f.finding.element) for f in faults):
            break  # its correction was not enough, which leaves a misfit if it matters
        faults.append(test.hypothesis)
        residuals = test.corrected
    return [*faults, *offsets(residuals)], residuals


def _next_fault(null: Residuals) -> _Test | None:
    """A simple fault has no free parameter to speak of. A load or a step has many, and can mimic one."""
    if stuck := stuck_meter(null):
        return _tests(null, [stuck])[0]
    simple = _simple_fault(null)
    if simple and not simple.corrected.misfit_meters and not any(unmetered_loads(simple.corrected)):
        return simple
    loads = _tests(null, unmetered_loads(null))
    flexible = _likeliest(null, loads + _tests(null, impedance_changes(null)))
    if simple and (not flexible or simple.log_ratio > thresholds.SIMPLER_SHARE * flexible.log_ratio):
        return simple
    return flexible or next(iter(loads), None)  # the balance alone shows a load, though not its place


def _simple_fault(null: Residuals) -> _Test | None:
    """A meter's wiring or clock, wrong throughout or for a time."""
    for window in _windows(null):
        if hypotheses := [*shifted_clocks(window), *miswired(window)]:
            own_null = null if window is null else fit_residuals(window.case)
            if found := _likeliest(null, _tests(own_null, hypotheses)):
                hypothesis = dated(found.hypothesis, found.corrected, null)
                assert isinstance(hypothesis.correction, MeterCorrection)
                if window is null and hypothesis.correction.period == Period():
                    return found
                (whole,) = _tests(null, [hypothesis])
                # Over the whole record it may only leave readings out, which gains little.
                if whole.log_ratio > -thresholds.LOG_LIKELIHOOD_RATIO:
                    return whole._replace(log_ratio=max(whole.log_ratio, found.log_ratio))
    return None


def _windows(residuals: Residuals) -> Iterator[Residuals]:
    """All the ticks, and then either end of them. A new fault matters most, so the latest get two looks."""
    yield residuals
    count = len(residuals.readings)
    for ticks in (slice(-(count // 4), None), slice(count // 4), slice(-(count // 16), None)):
        if thresholds.FEWEST_TICKS <= len(range(count)[ticks]) < count:
            yield residuals[ticks]


def _tests(null: Residuals, hypotheses: Iterable[Hypothesis]) -> list[_Test]:
    fits = [(each, fit_residuals(each.correction.for_test(null.case))) for each in hypotheses]
    return [_Test(log_likelihood_ratio(corrected, null), each, corrected) for each, corrected in fits]


def _likeliest(null: Residuals, tests: list[_Test]) -> _Test | None:
    """Of the significant ones. Where the readings cannot tell them apart, one at a meter is the likelier."""

    def log_odds(test: _Test) -> float:
        return test.log_ratio + thresholds.METER_LOG_ODDS * (test.hypothesis.finding.element in null.meters)

    significant = [each for each in tests if each.log_ratio > thresholds.LOG_LIKELIHOOD_RATIO]
    return max(significant, key=log_odds, default=None)
