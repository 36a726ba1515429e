"""A meter whose clock is shifted: its voltage follows the feeder's, but early or late."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis.corrections import Period, Shift
from feederlens.diagnosis.detectors.unmetered import culprits
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Examination, changes
from feederlens.errors import counted
from feederlens.measurements.findings import Finding
from feederlens.network.arrays import Floats

LONGEST_MS = 26 * 3_600_000  # a wrong date, or any time zone
LEAD = 0.15  # the correlation must be this much better shifted than not
SIGMAS = 6.0  # and this far above that of unrelated series, as thousands of shifts are tried
MOST_SUSPECTS = 2
CROWD = 24  # voltmeters: among as many, one meter hardly moves their median


def shifted_clocks(seen: Examination) -> Iterator[Hypothesis]:
    step_ms = int(np.median(np.diff(seen.readings.time_ms)))
    most = min(LONGEST_MS // step_ms, len(seen.readings) // 3)
    lags, found = np.arange(-most, most + 1), {}
    # Enough that no lag wraps round, and a length whose transform is quick.
    size, before = min(odd << ((len(seen.readings) + most) // odd).bit_length() for odd in (1, 3, 5)), None
    for meter, own, others, about in (*_by_balance(seen), *_by_voltage(seen)):
        if others is not before:
            before, spectrum = others, np.conj(np.fft.rfft(others, size))
        match = np.fft.irfft(np.fft.rfft(own, size) * spectrum, size)[lags]
        best = match.argmax()
        if match[best] > max(match[most] + LEAD, SIGMAS / np.sqrt(len(own))):
            found[meter, int(lags[best]) * step_ms] = match[best], match[most], about

    for meter, ahead_ms in sorted(found, key=found.__getitem__, reverse=True)[:MOST_SUSPECTS]:
        shifted, as_stamped, about = found[meter, ahead_ms]
        minutes, seconds = divmod(abs(ahead_ms) // 1000, 60)
        amount = counted(60 * minutes + seconds, "second") if seconds else counted(minutes, "minute")
        detail = (
            f"Its clock is {amount} {'ahead' if ahead_ms > 0 else 'behind'}: the changes in its {about} by "
            f"{shifted:.2f} when shifted, and by {as_stamped:.2f} as stamped."
        )
        finding = Finding("fault", "clock-shift", meter, seen.readings.time[0], detail)
        yield Hypothesis(finding, Shift(meter, Period(), ahead_ms))


def _by_voltage(seen: Examination) -> Iterator[tuple[str, Floats, Floats, str]]:
    """Each meter, its changes, those that they should match, and what they are."""
    meters = np.array(seen.meters)
    level = changes(seen.level_v(np.arange(len(meters))))
    few = np.isfinite(seen.values[..., 0]).any(axis=0).sum() < CROWD
    for meter in dict.fromkeys(seen.meters):
        own = changes(seen.level_v(np.flatnonzero(meters == meter)))
        others = changes(seen.level_v(np.flatnonzero(meters != meter))) if few else level
        yield meter, own, others, "voltage correlate with the feeder's"


def _by_balance(seen: Examination) -> Iterator[tuple[str, Floats, Floats, str]]:
    """The same for the meter that best explains a phase's imbalance. This needs far fewer ticks."""
    for own, phase in culprits(seen):
        read_w, excess_w = seen.values[:, own, 1], seen.unmetered_va[:, phase].real
        about = "power correlate with what the head's balance leaves for it"
        yield seen.meters[own], changes(read_w), changes(read_w + excess_w), about
