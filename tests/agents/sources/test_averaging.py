"""The averager, against a count of what stands in each quarter of a second."""

import math
import random

import numpy as np
import pytest

from feederlens.agents.sources.averaging import Averager

TICK_S, HOLD_S, TICKS = 10, 4, 120


def counted(samples, start_s):
    """One value's mean over a tick, from its (time, value) pairs."""
    samples = [each for each in samples if start_s - HOLD_S < each[0] < start_s + TICK_S]
    own = [each for each in samples if each[0] >= start_s]
    standing = []
    for at_s in start_s + np.arange(4 * TICK_S) / 4:
        held = [value for time_s, value in samples if at_s - HOLD_S < time_s <= at_s]
        prompt = own and at_s < own[0][0] <= start_s + 1
        standing += [own[0][1]] if prompt else held[-1:]
    return np.mean(standing) if own and len(standing) >= 3 * TICK_S else math.nan


def test_each_value_is_the_mean_of_what_stood():
    rng, averager, samples, ticks = random.Random(0), Averager(3, TICK_S, HOLD_S), [], []
    for time_s in np.arange(4 * TICK_S * TICKS + 1) / 4:
        if rng.random() < 0.12:
            sample = [rng.uniform(-9, 9) if rng.random() < share else math.nan for share in (1, 0.7, 0.2)]
            samples.append((time_s, sample))
            ticks += averager.add(time_s, np.array(sample))
        else:
            ticks += averager.advance(time_s)
    series = [[(time_s, each[at]) for time_s, each in samples if not math.isnan(each[at])] for at in range(3)]
    starts_s = range(0, TICK_S * TICKS, TICK_S)
    expected = np.array([[counted(each, start_s) for each in series] for start_s in starts_s])
    assert [tick.time_ms for tick in ticks] == [1000 * each for each in starts_s]
    assert np.array([tick.values for tick in ticks]) == pytest.approx(expected, nan_ok=True)
    sampled = np.isin(range(TICKS), [time_s // TICK_S for time_s, _ in samples])
    thin = sampled & np.isnan(expected).all(axis=1)
    assert [tick.thin for tick in ticks] == thin.tolist()
    assert thin.any() and np.isfinite(expected).any(axis=0).all()


def test_a_stuck_value_stays_the_same_to_the_last_bit():
    """Diagnosis knows a stuck meter by equal readings."""
    rng, averager, stuck = random.Random(0), Averager(3, TICK_S, HOLD_S), [235.3, 230.10000610351562, -0.7]
    times_s = 1.8e9 + np.cumsum([rng.uniform(0.1, 2) for _ in range(500)])
    ticks = [tick for time_s in times_s.tolist() for tick in averager.add(time_s, np.array(stuck))]
    assert {tuple(tick.values) for tick in ticks[1:]} == {tuple(stuck)}
