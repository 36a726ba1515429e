import warnings

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import feederlens
from feederlens.errors import FeederlensWarning, InputError
from feederlens.formats.readings.reader import read_readings
from feederlens.formats.readings.series.channel import united
from feederlens.formats.results.frames import to_polars
from tests.feeders import START, chain, path_error_pct

FEEDER = chain(3)


def table(**meters):
    """Each meter has its seconds after START, and its watts. Its voltage falls by 1 V a kW."""
    parts = []
    for meter, (seconds, watts) in meters.items():
        watts = np.broadcast_to(watts, len(seconds)).astype(float)
        time = START + np.array(seconds).astype("timedelta64[s]")
        parts.append(pl.DataFrame({"time": time, "meter": meter, "V": 240 - watts / 1000, "W": watts}))
    return pl.concat(parts).with_columns(pl.col("time").dt.replace_time_zone("UTC"))


def read(frame, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        readings = read_readings(frame, FEEDER, **options)
    return readings, " ".join(str(each.message) for each in caught)


def seconds_of(readings):
    return ((readings.time - START) // np.timedelta64(1, "s")).tolist()


def every(step_s, offset_s=0, until_s=9000):
    return np.arange(offset_s, until_s, step_s)


@pytest.mark.parametrize(
    "seconds", [every(900, 437), np.delete(every(300), [3, 4, 9]), every(60) + np.arange(150) % 3]
)
def test_an_aligned_file_keeps_its_own_times(seconds):
    readings, said = read(table(m1=(seconds, seconds + 100), m2=(seconds[2:], 500)))
    assert (seconds_of(readings), said, readings.interpolated) == (seconds.tolist(), "", ())
    assert_array_equal(readings.meters.active_power_w[:, 0], seconds + 100)


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_a_voltage_in_every_third_row_is_no_longer_mean(stamps):
    frame = table(m1=(every(300), every(300)), m2=(every(300), 500))
    readings, said = read(frame.with_columns(pl.when(pl.int_range(60) % 3 == 0).then("V")), stamps=stamps)
    assert (len(readings), said) == (30, "")
    assert_allclose(readings.meters.voltage_v[::3, 0], 240 - readings.meters.active_power_w[::3, 0] / 1000)


def test_clocks_that_are_seconds_apart_are_rounded_and_keep_their_values():
    jitter = np.array([2, -3, 0, 1, 4, -1, 2, 0, 3, -2])
    readings, said = read(table(m1=(every(900), 100), m2=(every(900) + jitter, 100 * np.arange(10))))
    assert seconds_of(readings) == every(900).tolist()
    assert_array_equal(readings.meters.active_power_w[:, 1], 100 * np.arange(10))
    assert "rounded" in said
    assert readings.interpolated == ("m2",)


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_steps_that_nest_give_exact_means(stamps):
    fine, late = np.tile([300, 600, 1200], 10), stamps == "end"
    frame = table(m1=(every(300) + 300 * late, fine), m2=(every(900) + 900 * late, every(900)))
    readings, said = read(frame, stamps=stamps)
    assert seconds_of(readings) == every(900).tolist()
    assert_allclose(readings.meters.stack()[:, 0, :2], [[239.3, 700]] * 10)
    assert_array_equal(readings.meters.active_power_w[:, 1], every(900))
    assert "means over 15 minutes" in said
    assert "--stamps" not in said
    assert "--stamps end" in read(frame)[1]


def test_ten_and_fifteen_minutes_meet_at_thirty():
    readings, _ = read(table(m1=(every(600), every(600)), m2=(every(900), every(900))))
    assert_allclose(readings.meters.active_power_w[:, :2], every(1800)[:, None] + [600, 450])


def test_a_mean_is_not_made_of_too_little_or_over_a_spike():
    frame = table(m1=(np.delete(every(300), 4), 1000), m2=(every(900), 100))
    spiked = pl.when(pl.int_range(len(frame)) == 9).then(260.0).otherwise("V").alias("V")
    readings, _ = read(frame.with_columns(spiked))
    assert np.flatnonzero(np.isnan(readings.meters.active_power_w[:, 0])).tolist() == [1]
    assert np.flatnonzero(np.isnan(readings.meters.voltage_v[:, 0])).tolist() == [1, 3]


def test_a_step_shares_a_reading_by_its_overlap_and_warns_if_too_short():
    watts = np.zeros(10)
    watts[3] = 900  # from 3000 s to 3900 s
    readings, said = read(table(m1=(every(900), 100), m2=(every(900, 300), watts)), step_s=900)
    assert_allclose(readings.meters.active_power_w[:6, 1], [np.nan, 0, 0, 600, 300, 0])
    assert "straddle" in said


def test_step_0_keeps_every_time():
    readings, said = read(table(m1=(every(300), 100), m2=(every(900), 100)), step_s=0)
    assert (len(readings), readings.interpolated) == (30, ())
    assert "means over different times" in said


def test_a_scenario_may_take_turns():
    readings, said = read(table(m1=(every(900), 100), m2=(every(900, 300), 100)).drop("V"))
    assert (len(readings), said) == (20, "")


def test_a_meter_read_daily_does_not_slow_the_others():
    days = 9 * 86_400
    readings, said = read(table(m1=(every(1800, 0, days), 100), m2=(every(86_400, 0, days), 100)))
    assert len(readings) == 9 * 48
    assert np.isnan(readings.meters.active_power_w[:, 1]).all()
    assert '"m2" that are over an hour apart were left out' in said


def test_a_clock_stuck_years_ago_adds_no_ticks():
    readings, _ = read(table(m1=([-800_000_000, *every(300)], 100), m2=(every(900), 100)))
    assert seconds_of(readings) == every(900).tolist()


def test_a_step_too_fine_to_hold_is_refused():
    with pytest.raises(InputError, match=r"too many to hold.*longer --step"):
        read(table(m1=(every(86_400, 0, 4e7), 100)), step_s=1)


def test_meters_with_their_own_clocks_and_steps_give_the_feeder_s_resistances():
    truth = feederlens.simulate(FEEDER, days=4, meters="ideal").truth
    frame = to_polars(FEEDER, truth)
    parts = [
        frame.filter(meter=meter)[offset:]
        .group_by_dynamic("time", every=f"{step}m", offset=f"{offset}m", group_by=["meter", "phase"])
        .agg(pl.col(pl.Float64).mean())
        for meter, step, offset in (("head", 1, 0), ("m1", 10, 3), ("m2", 15, 11), ("m3", 5, 2))
    ]
    with pytest.warns(FeederlensWarning, match='1 minute to 15 minutes, and "m1", "m3" off the grid'):
        readings = read_readings(pl.concat(parts), FEEDER, stamps="start")
    assert path_error_pct(feederlens.estimate(FEEDER, readings, relearn=True).model, FEEDER).max() < 3
    with pytest.warns(FeederlensWarning) as caught:
        status = feederlens.intervals(FEEDER, readings).status
    assert "--step 0" in " ".join(str(each.message) for each in caught)
    assert all("interpolated" in each for each in status[1:-1].ravel())


def test_times_of_many_meters_unite_in_order_and_once_each():
    rng, time_ms, seen = np.random.default_rng(0), np.zeros(0, np.int64), set()
    for count in (0, 5, 1, 0, 40, 40, 300):
        more_ms = np.sort(rng.integers(-count, 100, count))
        time_ms, seen = united(time_ms, more_ms), seen | set(more_ms.tolist())
        assert time_ms.tolist() == sorted(seen)
