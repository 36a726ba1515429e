"""One tick in plain numbers gives what the arrays give, which other tests hold to independent solvers."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feederlens import cigre_feeder
from feederlens.agents.meter.known_lines import KnownLines
from feederlens.agents.meter.live_relay import LiveRelay
from feederlens.agents.meter.relay import Relay
from feederlens.agents.protocol.messages import LATEST_MS, BadMessageError, Body
from feederlens.agents.protocol.publications import time_text
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import READINGS_LAYOUT, blank, bounds_layout, currents_layout, numbers_of
from feederlens.measurements.readings import time_texts
from feederlens.measurements.results import rounded, rounded_bounds
from feederlens.network.reduction import tree_to_learn
from tests.agent_network import Network
from tests.feeders import chain, street, with_meters

TICKS = 40


def spoilt(rng, values, *faults):
    """With faults in runs, as a stand-in changes with a gap's length."""
    for fault in faults:
        runs = rng.random((len(values) // 8, *values.shape[1:])) < 0.1
        values = np.where(np.repeat(runs, 8, axis=0) | (rng.random(values.shape) < 0.05), fault, values)
    return values


def random_rows(rng, layout):
    rows = blank(layout, 60_000 * np.arange(TICKS))
    for name in layout.names[1:]:
        normal = rng.normal(size=rows[name].shape)
        rows[name] = spoilt(
            rng,
            *{
                "voltage_v": (235 + normal, np.nan, 3.0),
                "active_power_w": (15_000 * normal, np.nan, 0),
                "reactive_power_var": (5000 * normal, np.nan),
                "current_a": (30 * normal * np.exp(1j * rng.normal(size=normal.shape)), np.nan),
                "doubt_a2": (normal**2, 0),
                "low_v": (228 + 2 * normal, -np.inf, np.nan),
                "high_v": (242 + 2 * normal, np.inf, np.nan),
                "excess_a": (np.abs(normal), 0),
                "angle_rad": (normal / 100,),
            }[name],
        )
    return rows


def same(ours, theirs):
    assert ours.dtype == theirs.dtype
    for name in ours.dtype.names:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-10, atol=1e-10, err_msg=name)


@pytest.mark.parametrize("vacant", [False, True])
@pytest.mark.parametrize(("feeder", "relearn"), [(street, False), (street, True), (cigre_feeder, False)])
def test_each_role_gives_the_same_tick_by_tick_and_when_blocks_come_between(feeder, relearn, vacant):
    roles, rng = Roles(tree_to_learn(feeder(), relearn=relearn)), np.random.default_rng(0)
    lines = KnownLines(roles.tree)
    for meter, role in roles.of.items():
        arrays, plain = Relay(roles, meter, vacant=vacant), LiveRelay(roles, meter, vacant=vacant)
        arrays.usual_a = plain.usual_a = [1 - 2j, 3j, 4]
        read, drops = random_rows(rng, READINGS_LAYOUT), lines.drops(role)
        below = {each.meter: random_rows(rng, currents_layout(len(each.lines))) for each in plain.children}
        above = random_rows(rng, bounds_layout(len(roles.of[role.parent].buses))) if role.parent else None
        for at in range(TICKS):
            if at % 16 == 0:
                impedance_ohm = rng.uniform(0, 0.1, (len(role.lines), 3, 6)).view(complex)
            tick = slice(at, at + 1)
            given = read[tick], {child: rows[tick] for child, rows in below.items()}, impedance_ohm, drops
            (currents, midway), found = arrays.up(*given), (plain.up_one if at % 7 else plain.up)(*given)
            same(found[0], currents)
            same(found[1], midway)
            if role.connections:
                given = midway, None if above is None else above[tick], drops
                (sent, bounds, angle), found = arrays.down(*given), plain.down_one(*given)
                same(found[0], sent)
                np.testing.assert_allclose(found[1:], np.vstack([bounds.low_v, bounds.high_v, angle]))
        assert plain.usual_a == pytest.approx(arrays.usual_a)


@pytest.mark.parametrize("relearn", [False, True])
def test_intervals_are_published_alike_one_by_one_and_in_a_block(chain_truth, tmp_path, relearn):
    volts, tables = chain_truth.meters.voltage_v[:8].copy(), []
    volts[2, 1] += 200  # a contradiction
    volts[4, 3] = np.nan  # with no impedance, no bound
    readings = with_meters(chain_truth[:8], voltage_v=volts)
    for block in (1, 8):
        network = Network(chain(), tmp_path / str(block), relearn=relearn)
        network.play(readings, block)
        messages = network.published("intervals", "m4")
        names = ("time", "min_voltage_v", "max_voltage_v", "status")
        tables.append({name: [row for each in messages for row in each[name]] for name in names})
        assert len(messages) == 8 // block
    assert tables[0] == tables[1]
    assert [None] in tables[0]["min_voltage_v"]


@pytest.mark.parametrize("layout", [READINGS_LAYOUT, currents_layout(1), bounds_layout(2)], ids=range(3))
def test_one_row_is_refused_for_just_what_two_are(layout):
    def refused(numbers):
        try:
            Body({"rows": numbers.tobytes()}).block(layout)
        except BadMessageError:
            return True
        return False

    verdicts = set()
    for at in range(len(numbers_of(blank(layout, np.zeros(1, int)))[1])):
        for value in (math.nan, math.inf, -math.inf, -1.0, 0.0, 230.0, 1e13, -1e13, 1e25):
            numbers = np.frombuffer(blank(layout, np.arange(2)).tobytes(), "<f8").reshape(2, -1).copy()
            numbers[0, 1 + at] = value
            verdicts.add((refused(numbers[:1]), refused(numbers)))
    assert verdicts == {(True, True), (False, False)}


@given(st.integers(1 - LATEST_MS // 5, LATEST_MS - 1) | st.integers(0, 2**31).map(lambda s: 1000 * s))
def test_one_time_is_written_as_a_table_writes_it(time_ms):
    assert [time_text(time_ms)] == time_texts(np.array([time_ms], "datetime64[ms]"))


@given(st.floats(0, 1000) | st.integers(0, 10**7).map(lambda n: n / 10**4))
def test_one_interval_is_rounded_outwards_as_a_table_rounds_it(volts):
    low, high = rounded_bounds(volts, volts)
    assert low <= volts <= high
    assert [low, high] == [rounded(name, np.array([volts]))[0] for name in ("min_v", "max_v")]
