"""Each connection against a standard: surely inside, surely outside, or not known."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from feederlens.errors import InputError, counted, did_you_mean, named, warn
from feederlens.measurements.readings import Readings, check_match
from feederlens.measurements.results import CUT_OFF, Statuses
from feederlens.network.arrays import Bools, Floats
from feederlens.network.feeder import Feeder, doubt_notes
from feederlens.network.topology import supplied
from feederlens.planning.agreement import agreement
from feederlens.planning.band import check_band
from feederlens.planning.compliance.means import WEEK, Windows
from feederlens.planning.compliance.rules import RuleCheck
from feederlens.planning.compliance.standards import STANDARDS, Standard
from feederlens.planning.network import Network
from feederlens.voltage.bounds import CONTRADICTION
from feederlens.voltage.intervals import intervals

INSIDE, OUTSIDE, NOT_KNOWN = "inside", "outside", "not known"
CONTRADICTED = "only where readings contradict each other, so see `diagnose`"
INTERRUPTION = 0.05  # of nominal: below this there is no supply, which the rules for steady voltage leave out


@dataclass(frozen=True, eq=False)
class Compliance:
    """Each array is (connections,)."""

    standard: str
    band_v: tuple[float, float]
    verdict: Statuses  # "inside", "outside" or "not known"
    basis: Statuses  # "readings" or "intervals"
    values: dict[str, Floats]  # by column name; NaN where none exists
    status: Statuses  # the reason for the verdict
    summary: str


def compliance(
    model: Feeder, readings: Readings, standard: str | tuple[float, float] = "en50160"
) -> Compliance:
    """RuleCheck ten-minute means by one of `STANDARDS`, or by a band in volts that none may leave.

    A voltage that was not read is anywhere in its interval, or anywhere at all if it has none.
    """
    check_match(model, readings)
    if not len(readings):
        raise InputError("There are no readings to judge.")
    rule, windows = _rule(standard, model.nominal_voltage_v), Windows(readings)
    volts = readings.meters.voltage_v
    volts = np.where(volts > INTERRUPTION * model.nominal_voltage_v, volts, np.nan)
    low_v, high_v, disputed = _bounds(model, readings, volts)
    check = RuleCheck(rule, model.nominal_voltage_v, windows)
    low, high, read = windows.whole_mean(low_v), windows.whole_mean(high_v), windows.mean(volts)
    reports = np.isfinite(read).sum(axis=0) > 0

    outside = check.breaks(high, low)
    inside = check.holds(low, high) & ~windows.coarse
    # What the figures show: the means of what was read, even of ten minutes with a gap; or else the bounds.
    least, most = np.where(reports, read, low), np.where(reports, read, high)
    shown = np.where(np.isfinite(least).any(axis=0), np.isfinite(least).sum(axis=0), np.nan)
    below, above = (least < check.band_v[0]).sum(axis=0), (most > check.band_v[1]).sum(axis=0)
    step = max(1.0, windows.step_ms / 600_000)
    values = {
        "lowest_mean_v": np.fmin.reduce(least),
        "highest_mean_v": np.fmax.reduce(most),
        "below_pct": 100 * below / shown,
        "above_pct": 100 * above / shown,
        "covered_pct": np.minimum(100 * step * np.isfinite(low).sum(axis=0) / windows.span, 100),
    }

    accuracy = np.array([meter.voltage_accuracy_pct / 100 for meter, _ in model.connections]) * reports
    firm = np.where(
        outside,
        check.breaks(high * (1 + accuracy), low * (1 - accuracy)),
        check.holds(low * (1 - accuracy), high * (1 + accuracy)),
    )
    # A breach that vanishes with the ticks at which the meters disagree may be one meter's spike.
    agreed = [windows.whole_mean(np.where(disputed, np.nan, each)) for each in (high_v, low_v)]
    spiky = outside & ~check.breaks(*agreed)
    suspect, live = check.breaks(least, most), supplied(model)
    status = np.empty(len(live), object)
    for at in range(len(status)):
        if outside[at] or inside[at]:
            status[at] = (
                (check.breach(high[:, at], low[:, at]) if outside[at] else "the rule holds in every week")
                + "; by less than the meter's accuracy" * (not firm[at])
                + f"; {CONTRADICTED}" * bool(spiky[at])
            )
        elif np.isnan(shown[at]):
            status[at] = "no voltage was read, and no interval bounds it" if live[at] else CUT_OFF
        else:
            sight = _sight(bool(suspect[at]), bool(reports[at]), int(below[at] + above[at]))
            status[at] = sight + _shortfall(windows, values["covered_pct"][at], bool(reports[at]))
    verdict = np.where(outside, OUTSIDE, np.where(inside, INSIDE, NOT_KNOWN)).astype(object)
    basis = np.where(reports, "readings", "intervals").astype(object)
    summary = _summary(model, rule, check.band_v, verdict, status)
    return Compliance(rule.title, check.band_v, verdict, basis, values, status, summary)


def _rule(standard: str | tuple[float, float], nominal_v: float) -> Standard:
    if not isinstance(standard, str):
        low_v, high_v = standard
        check_band(low_v, high_v, nominal_v)
        return Standard("the given band", (low_v / nominal_v, high_v / nominal_v))
    if standard not in STANDARDS:
        raise InputError(f"The standard is one of {named(STANDARDS)}.{did_you_mean(standard, STANDARDS)}")
    rule = STANDARDS[standard]
    if (base_v := rule.base_v(nominal_v)) not in rule.nominal_v:
        raise InputError(
            f"{rule.title} does not speak of {nominal_v:g} V from phase to neutral. Give a band."
        )
    if abs(base_v - nominal_v) > 1:
        warn(f"{rule.title} is applied at its own nominal {base_v:g} V, not at the feeder's {nominal_v:g} V.")
    return rule


def _bounds(model: Feeder, readings: Readings, volts: Floats) -> tuple[Floats, Floats, Bools]:
    """Each voltage as read, or else its interval; and where the other readings contradict it."""
    low, high, disputed = volts, volts, np.zeros(volts.shape, bool)
    gaps = np.isnan(volts[:, supplied(model)]).any()
    if not (notes := doubt_notes(model)):
        try:
            network = Network(model)
            agreed = agreement(network, readings)
            notes, disputed[:, network.columns] = agreed.notes, agreed.apart
            if gaps and not notes:
                found = intervals(model, replace(readings, meters=replace(readings.meters, voltage_v=volts)))
                low, high = (
                    np.where(np.isnan(volts), found.values[f"{end}_voltage_v"], volts)
                    for end in ("min", "max")
                )
                disputed |= found.status == CONTRADICTION
        except InputError as error:  # a feeder with no impedances, or with a loop
            notes = [str(error)]
    for note in notes * int(gaps):
        warn(f"Voltages that were not read are not known. {note}")
    return low, high, disputed


def _sight(suspect: bool, reports: bool, strays: int) -> str:
    if suspect:
        return "outside by means that have gaps" if reports else "its intervals reach beyond the band"
    return (
        f"{counted(strays, 'mean')} {'' if reports else 'perhaps '}outside so far"
        if strays
        else "inside so far"
    )


def _shortfall(windows: Windows, covered_pct: float, reports: bool) -> str:
    if windows.coarse:
        return f", but readings {windows.step_ms / 60_000:g} minutes apart do not show ten-minute means"
    if windows.span < WEEK:
        hours = 7 * 24 * windows.span / WEEK
        length = f"{hours:.3g} hours" if hours > 1 else f"{10 * windows.span} minutes"
        return f", but the record covers {length}, and a pass takes a week"
    if covered_pct < 100:
        return f", but {float(f'{100 - covered_pct:.2g}'):g} % of the means have gaps that nothing bounds"
    return ", but the intervals in its gaps reach beyond the band" * reports


def _summary(
    model: Feeder, rule: Standard, band_v: tuple[float, float], verdict: Statuses, why: Statuses
) -> str:
    counts = Counter(verdict)
    text = (
        f"Against {rule.title} ({band_v[0]:g} to {band_v[1]:g} V), of {counted(len(verdict), 'connection')}: "
        f"{counts[INSIDE]} inside, {counts[OUTSIDE]} outside and {counts[NOT_KNOWN]} not known."
    )
    if ids := [
        meter.id for (meter, _), each in zip(model.connections, verdict, strict=True) if each == OUTSIDE
    ]:
        text += f" Outside: {named(ids)}."
    if count := sum(CONTRADICTED in each for each in why):
        text += f" For {count} of those it is {CONTRADICTED}."
    if counts[NOT_KNOWN]:
        reason, count = Counter(why[verdict == NOT_KNOWN]).most_common(1)[0]
        text += f" For {count} of those not known: {reason}."
    return text
