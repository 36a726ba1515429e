"""The source's voltage, against OpenDSS, which was given it."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens import Channels
from feederlens.measurements.source_voltage import source_range, source_voltage
from feederlens.powerflow.circuit import Circuit
from tests import reference
from tests.feeders import behind_transformer, busy_loads, street

GRID = behind_transformer(street(max_import_a=40.0, max_export_a=40.0))
CIRCUIT, POWER, SOURCE_V = Circuit(GRID), busy_loads(20, 9), np.linspace(228, 246, 20)
TRUE_V, NO_HEAD = np.tile(SOURCE_V[:, None], 3), Channels.unstack(np.full((20, 3, 3), np.nan))


@pytest.fixture(scope="module")
def read():
    return reference.solve_from_source(GRID, POWER, SOURCE_V)


def test_the_head_and_the_customers_show_the_same_source(read):
    for head in (read.head, NO_HEAD):
        found_v = source_voltage(CIRCUIT.flow, POWER, read.meters.voltage_v, head.voltage_v, 230)
        assert found_v == pytest.approx(TRUE_V, abs=0.01)


def test_a_phase_on_which_nothing_was_read_has_no_source_voltage(read):
    volts = np.where(CIRCUIT.phase == 2, np.nan, read.meters.voltage_v)
    found_v = source_voltage(CIRCUIT.flow, POWER, volts, NO_HEAD.voltage_v, 230)
    assert np.isnan(found_v).all(axis=0).tolist() == [False, False, True]


@pytest.mark.parametrize("head_reads", ["all", "voltage", "nothing"])
def test_the_range_holds_the_source_although_a_customer_is_not_read(read, head_reads):
    meters = Channels.unstack(np.where((np.arange(9) == 5)[:, None], np.nan, read.meters.stack()))
    head = {"all": read.head, "voltage": replace(NO_HEAD, voltage_v=read.head.voltage_v)}.get(
        head_reads, NO_HEAD
    )
    found = source_range(CIRCUIT, meters, head, None)
    assert (found.range_v[0] - 0.05 <= TRUE_V).all()
    assert (found.range_v[1] + 0.05 >= TRUE_V).all()
    # The head's power shows its current, which is under 21 A. Without that, it is the fuse's either way.
    if most_a := {"all": 21, "voltage": 2 * 40}.get(head_reads):
        assert np.ptp(found.range_v, axis=0).max() <= most_a * abs(GRID.supply.impedance_ohm[0, 0]) + 1e-6
    assert not found.disputed.any()


def test_customers_dispute_a_head_that_reads_wrongly_and_the_range_covers_both(read):
    found = source_range(CIRCUIT, read.meters, replace(read.head, voltage_v=read.head.voltage_v + 8), None)
    assert found.disputed.all()
    assert (found.range_v[0] <= TRUE_V).all()
    assert found.range_v[1] == pytest.approx(TRUE_V + 8, abs=0.1)
