"""An estimate from faulty readings is as good as one from sound readings, and says what it did."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens import Channels, diagnose, estimate
from feederlens.network.feeder import without_impedances
from tests import reference
from tests.feeders import busy_loads, in_the_field, path_error_pct, street

BARE = without_impedances(street())
TICKS = 1600
POWER = busy_loads(TICKS, 9)
HEAD_V = (
    238
    + np.random.default_rng(1).normal(0, 0.5, (TICKS, 1))
    + np.random.default_rng(2).normal(0, 0.2, (TICKS, 3))
)
ALL, FIRST_HALF, MOST, LATEST = slice(None), slice(800), slice(1500), slice(1450, None)


@pytest.fixture(scope="module")
def truth():
    return reference.solve(street(), POWER, HEAD_V)


def changed(readings, columns, change, ticks=ALL):
    values = readings.meters.stack()
    values[ticks, columns] = change(values[:, columns])[ticks]
    return replace(readings, meters=Channels.unstack(values))


def spliced(first, second, tick):
    def join(part):
        before, after = (getattr(each, part).stack() for each in (first, second))
        return Channels.unstack(np.vstack([before[:tick], after[tick:]]))

    return replace(first, meters=join("meters"), head=join("head"))


def with_last_on(phase, feeder):
    lines = tuple(replace(each, phases=phase) if each.id == "s6" else each for each in feeder.lines)
    return replace(
        feeder, lines=lines, meters=(*feeder.meters[:-1], replace(feeder.meters[-1], phases=phase))
    )


def sound(found, true=None):
    """Its one fault, if the model is right."""
    assert path_error_pct(found.model, true or street()).max() < 2.5
    (fault,) = (each for each in found.findings if each.severity == "fault")
    assert any(fault.detail in note for note in found.notes)
    return fault


def near(time, truth, tick):
    return abs(time - truth.time[tick]) <= np.timedelta64(10, "m")


@pytest.mark.parametrize("ticks", [ALL, FIRST_HALF, MOST, LATEST], ids=str)
@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("reversed", lambda values: values * [1, -1, -1]),
        ("clock-shift", lambda values: np.roll(values, 7, 0)),
    ],
)
def test_a_meters_fault_is_corrected_for_as_long_as_it_lasted(kind, change, ticks, truth):
    found = estimate(BARE, in_the_field(changed(truth, [1], change, ticks)))
    fault = sound(found)
    assert (fault.kind, fault.element, found.model.doubts) == (kind, "no. 2", ())
    assert near(fault.since, truth, ticks.start or 0)
    assert near(fault.until, truth, ticks.stop) if ticks.stop else fault.until is None


def test_a_shift_has_not_ended_just_because_it_leaves_the_last_ticks_empty(street_truth):
    (fault,) = diagnose(BARE, changed(street_truth[:480], [8], lambda values: np.roll(values, 3, 0)))
    assert (fault.kind, fault.since, fault.until) == ("clock-shift", street_truth.time[0], None)


def test_a_reversed_meter_that_shares_its_bus_shows_in_the_heads_balance(street_truth):
    (fault,) = diagnose(BARE, changed(street_truth[:480], [5], lambda values: values * [1, -1, -1]))
    assert (fault.kind, fault.element) == ("reversed", "4/a#")


@pytest.mark.parametrize("method", ["bci", "regression"])
def test_other_methods_get_the_corrected_readings_too(method, truth):
    sound(estimate(BARE, in_the_field(changed(truth, [1], lambda v: v * [1, -1, -1])), method=method))


def test_readings_taken_as_read_leave_a_wrong_model_with_a_doubt(truth):
    found = estimate(BARE, in_the_field(changed(truth, [1], lambda v: v * [1, -1, -1])), as_read=True)
    assert path_error_pct(found.model, street()).max() > 20
    assert found.model.doubts and not found.findings


def test_the_model_has_a_meter_on_its_true_phase(truth):
    found = estimate(with_last_on("a", BARE), in_the_field(truth))
    assert "The model has it on c" in sound(found).detail
    assert found.model.meters[-1].phases == "c"


def test_a_given_service_keeps_its_impedance_on_the_true_phase(truth):
    model = estimate(with_last_on("a", street()), in_the_field(truth)).model
    assert path_error_pct(model, street()).max() == 0


@pytest.mark.parametrize("now", ["a", "c"])
def test_a_meter_that_was_moved_is_where_it_is_now(now, truth):
    on = {"c": truth, "a": reference.solve(with_last_on("a", street()), POWER, HEAD_V)}
    found = estimate(BARE, in_the_field(spliced(on["a" if now == "c" else "c"], on[now], 700)))
    fault = sound(found, with_last_on(now, street()))
    assert found.model.meters[-1].phases == now
    assert near(fault.since if now == "a" else fault.until, truth, 700)


def test_a_stuck_meter_is_left_out(truth):
    seen = changed(in_the_field(truth), [0], lambda values: 0 * values + values[900], slice(900, 1300))
    fault = sound(estimate(BARE, seen))
    assert fault.kind == "stuck" and near(fault.until, truth, 1300)


def test_unmetered_load_leaves_the_impedances_right_and_the_results_in_doubt():
    heater = 2500 * np.repeat(np.random.default_rng(3).random(TICKS // 10) < 0.3, 10)
    stolen = reference.solve(street(), POWER + heater[:, None] * (np.arange(9) == 1), HEAD_V)
    seen = in_the_field(replace(stolen, meters=replace(stolen.meters, active_power_w=POWER.real)))
    found = estimate(BARE, seen, assess=True)
    assert sound(found).kind == "unmetered-load"
    assert found.model.meters == BARE.meters and len(found.paths.status) == 9
    (doubt,) = found.model.doubts
    assert 'near "no. 2"' in doubt


def test_a_line_that_changed_is_learnt_as_it_is_now(truth):
    lines = tuple(
        replace(e, impedance_ohm=((0.11 + 0.005j,),)) if e.id == "s6" else e for e in street().lines
    )
    now = replace(street(), lines=lines)
    seen = in_the_field(spliced(truth, reference.solve(now, POWER, HEAD_V), 1100))
    assert sound(estimate(BARE, seen), now).kind == "impedance-change"
    (doubt,) = estimate(street(), seen).model.doubts
    assert 'Line "s6" has changed' in doubt


@pytest.mark.parametrize("ratio", [1000, 0.25, -1])
def test_a_wrong_ratio_is_not_taken_for_a_load(ratio, truth):
    seen = replace(truth, head=Channels.unstack(truth.head.stack() * [1, ratio, ratio]))[:400]
    (fault,) = (each for each in diagnose(BARE, in_the_field(seen)) if each.severity == "fault")
    assert fault.kind == "wrong-ratio"
    assert float(fault.detail.split()[7]) == pytest.approx(ratio, rel=0.03)
