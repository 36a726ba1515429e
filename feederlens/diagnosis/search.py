"""Quick tests name suspects. Each is corrected in turn and the feeder fitted again, and the best fit wins.

The search goes on from the corrected data, so a cause is reported once, and its consequences not at all.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from feederlens.diagnosis.corrections import MeterCorrection, Period
from feederlens.diagnosis.detectors.changes import impedance_changes
from feederlens.diagnosis.detectors.clocks import shifted_clocks
from feederlens.diagnosis.detectors.unmetered import unmetered_loads
from feederlens.diagnosis.detectors.voltmeters import offsets, stuck_meter
from feederlens.diagnosis.detectors.wiring import miswired
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.periods import dated
from feederlens.diagnosis.residuals import PROOF, Examination, examine

FEWEST_TICKS = 100
MOST_FAULTS = 12
# A wrongly wired meter unbalances the head too, and load added at its place would mend that just as well.
# So a plain cause wins over a flexible one unless it gains less than this share as much.
PLAIN_SHARE = 0.5


class _Trial(NamedTuple):
    gain: float
    suspect: Hypothesis
    corrected: Examination


def judge(seen: Examination) -> tuple[list[Hypothesis], Examination]:
    """The faults in the order in which their corrections go, and the fit that they leave."""
    faults: list[Hypothesis] = []
    while len(faults) < MOST_FAULTS and (diagnosis := _next_fault(seen)):
        finding = diagnosis.suspect.finding
        if any((finding.kind, finding.element) == (f.finding.kind, f.finding.element) for f in faults):
            break  # its correction was not enough, which leaves a misfit if it matters
        faults.append(diagnosis.suspect)
        seen = diagnosis.corrected
    return [*faults, *offsets(seen)], seen


def _next_fault(seen: Examination) -> _Trial | None:
    if stuck := stuck_meter(seen):
        return _tried(seen, [stuck])[0]
    plain = _plain_fault(seen)
    if plain and not plain.corrected.misfit_meters and not any(unmetered_loads(plain.corrected)):
        return plain
    loads = _tried(seen, unmetered_loads(seen))
    flexible = _best(seen, loads + _tried(seen, impedance_changes(seen)))
    if plain and (not flexible or plain.gain > PLAIN_SHARE * flexible.gain):
        return plain
    return flexible or next(iter(loads), None)  # the balance alone proves a load, though not its place


def _plain_fault(seen: Examination) -> _Trial | None:
    """A meter's wiring or clock, wrong throughout or for a time."""
    for part in _parts(seen):
        if suspects := [*shifted_clocks(part), *miswired(part)]:
            base = seen if part is seen else examine(part.case)
            if found := _best(seen, _tried(base, suspects)):
                suspect = dated(found.suspect, found.corrected, seen)
                assert isinstance(suspect.correction, MeterCorrection)
                if part is seen and suspect.correction.period == Period():
                    return found
                (whole,) = _tried(seen, [suspect])
                if whole.gain > -PROOF:  # it may only have left readings out, which gains little
                    return whole._replace(gain=max(whole.gain, found.gain))
    return None


def _parts(seen: Examination) -> Iterator[Examination]:
    """All the ticks, and then either end of them. A new fault matters most, so the latest get two looks."""
    yield seen
    count = len(seen.readings)
    for ticks in (slice(-(count // 4), None), slice(count // 4), slice(-(count // 16), None)):
        if FEWEST_TICKS <= len(range(count)[ticks]) < count:
            yield seen[ticks]


def _tried(seen: Examination, suspects: Iterable[Hypothesis]) -> list[_Trial]:
    fits = [(each, examine(each.correction.trial(seen.case))) for each in suspects]
    return [_Trial(corrected.gain_over(seen), suspect, corrected) for suspect, corrected in fits]


def _best(seen: Examination, trials: list[_Trial]) -> _Trial | None:
    """Of those that the readings cannot tell apart, one at a meter is the likelier."""
    proven = [each for each in trials if each.gain > PROOF]
    return max(
        proven, key=lambda t: t.gain + PROOF / 3 * (t.suspect.finding.element in seen.meters), default=None
    )
