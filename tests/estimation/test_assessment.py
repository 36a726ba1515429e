"""What an estimate says of its own worth: the held-out score, groups of lines, and the next meter."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens import Channels, estimate, read_feeder, write_feeder, write_lines
from feederlens.estimation import selection, thresholds
from feederlens.network.feeder import without_impedances
from feederlens.simulator.physics.metering import GRADES
from tests import reference
from tests.feeders import busy_loads, chain, in_the_field, path_error_pct, street, with_meters

BARE = without_impedances(street())


def noisy(truth, sigma_v, seed=0):
    noise = np.random.default_rng(seed).normal(0, sigma_v, truth.meters.voltage_v.shape)
    return with_meters(truth, voltage_v=truth.meters.voltage_v + noise)


def headless(readings):
    return replace(readings, head=Channels.unstack(np.full((len(readings), 3, 3), np.nan)))


def width(found):
    values = found.paths.values
    return np.sqrt(np.mean((values["max_r_ohm"] - values["r_ohm"]) ** 2))


@pytest.mark.parametrize("method", ["joint", "bci"])
def test_a_right_model_scores_the_meters_noise(method, street_truth):
    score = estimate(BARE, noisy(street_truth, 0.2), method=method, assess=True).score
    assert score.ticks == 120
    assert (score.median_v, score.p95_v) == pytest.approx((0.674 * 0.2, 1.96 * 0.2), rel=0.12)
    assert score.without_model_v > 1


@pytest.mark.parametrize("method", ["joint", "bci"])
def test_the_score_is_of_readings_that_were_not_learnt_from(method):
    # The ticks held out are of another line. A fit that had seen them would be a fifth nearer.
    power, held_out = busy_loads(4000, 1), selection.held_out_ticks(4000)[:, None]
    usual, other = (reference.solve(chain(1, own), power, 238) for own in (0.2 + 0.1j, 0.22 + 0.1j))
    volts = np.where(held_out, other.meters.voltage_v, usual.meters.voltage_v)
    seen = noisy(with_meters(usual, voltage_v=volts), 0.05)
    score = estimate(chain(1), seen, method=method, relearn=True, as_read=True, assess=True).score
    unseen_v = (seen.meters.voltage_v - usual.meters.voltage_v)[held_out]
    assert score.p95_v == pytest.approx(np.quantile(np.abs(unseen_v), 0.95), rel=0.04)


def test_a_wrong_given_model_scores_badly(street_truth):
    lines = tuple(replace(e, impedance_ohm=((0.3 + 0j,),)) if e.id == "s6" else e for e in street().lines)
    assert estimate(street(), street_truth, assess=True).score.p95_v < 0.002
    assert estimate(replace(street(), lines=lines), street_truth, assess=True).score.p95_v > 0.5


def test_without_a_head_each_meter_is_predicted_from_the_others(street_truth):
    assert estimate(BARE, headless(street_truth), assess=True).score.p95_v < 0.05
    assert estimate(BARE, street_truth[:30], assess=True).score is None


def test_the_head_is_the_next_meter_where_it_has_none_and_helps_as_much_as_said():
    grid = replace(street(), head=replace(BARE.head, bus="p1"), lines=street().lines[2:])  # it has no trunk
    seen, bare = noisy(reference.solve(grid, busy_loads(600, 9), 238), 0.2), without_impedances(grid)
    without = estimate(bare, headless(seen), assess=True)
    assert without.next_meter.meter == "head"
    voltmeter = replace(headless(seen).head, voltage_v=seen.head.voltage_v)
    narrowing_pct = 100 * (1 - width(estimate(bare, replace(seen, head=voltmeter))) / width(without))
    assert without.next_meter.narrowing_pct == pytest.approx(narrowing_pct, abs=8)


def test_a_customer_with_no_meter_is_the_next(street_truth):
    values = noisy(street_truth, 0.2).meters.stack()
    values[:, 1] = np.nan
    found = estimate(BARE, replace(street_truth, meters=Channels.unstack(values)), assess=True)
    assert (found.next_meter.meter, found.next_meter.bus) == ("no. 2", "h2")
    assert '"no. 2"' in str(found.next_meter)


def test_lines_with_no_voltage_or_load_between_them_are_a_group(tmp_path):
    power = busy_loads(600, 4, peak_w=2500) * [1, 0, 1, 1]
    seen = in_the_field(reference.solve(chain(), power, 238))
    seen.meters.voltage_v[:, 1] = np.nan
    write_feeder(tmp_path / "m.toml", estimate(chain(), seen, relearn=True).model)
    write_lines(tmp_path / "lines.csv", read_feeder(tmp_path / "m.toml"))
    rows = np.genfromtxt(tmp_path / "lines.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert rows["group"].tolist() == ["", "l2 to l3", "l2 to l3", ""]
    assert 0.39 < rows["min_group_r_ohm"][1] < 0.4 < rows["max_group_r_ohm"][1] < 0.41
    assert rows["max_r_ohm"][1] - rows["min_r_ohm"][1] > 0.1


def test_the_last_lines_interval_allows_for_its_meters_gain_over_the_whole_path():
    truth = reference.solve(chain(8, 0.1 + 0.05j), busy_loads(600, 8, peak_w=1500), 238)
    grade, held = replace(GRADES["field"], noise_v=0.01, voltage_step_v=0.01), []
    for seed in range(25):
        seen = in_the_field(truth, seed, grade)
        values = estimate(chain(8), seen, relearn=True, as_read=True).lines.values
        held.append(values["min_r_ohm"][-1] < 0.1 < values["max_r_ohm"][-1])
    assert np.mean(held) > 0.85


def test_lines_that_all_show_are_in_no_group(street_truth):
    assert not any(line.group for line in estimate(BARE, in_the_field(street_truth)).model.lines)


def test_a_long_table_is_sampled_from_end_to_end_and_says_so(street_truth, monkeypatch):
    monkeypatch.setattr(thresholds, "MOST_CONNECTION_TICKS", 0)
    monkeypatch.setattr(thresholds, "LEAST_TICKS_KEPT", 240)
    part, _ = selection.manageable(street_truth)
    assert len(part) == 240 and (part.time[[0, -1]] == street_truth.time[[0, -1]]).all()
    found = estimate(BARE, street_truth)
    assert found.notes[0].startswith("Only 240 of the 600 ticks")
    assert path_error_pct(found.model, street()).max() < 0.1
