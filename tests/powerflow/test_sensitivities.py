"""Each derivative against a central difference of OpenDSS's solutions."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens.network.phases import as_matrix
from feederlens.powerflow import routes
from feederlens.powerflow.sensitivities import gradient, magnitude_changes
from feederlens.powerflow.solver import PowerFlow
from tests import reference
from tests.feeders import busy_loads, line, street, with_welders

HEAD_V = np.array([[238.0, 231, 242]])
RING = replace(street(), lines=(*street().lines, line("back", "p3", "sub", "abc", 0.1 + 0.03j, 0.03)))


@pytest.fixture(params=[street(), with_welders(street()), RING], ids=["tree", "between phases", "ring"])
def grid(request):
    return request.param


@pytest.fixture(params=[0, 1000], ids=["sweep", "dense"], autouse=True)
def either_zbus(request, monkeypatch):
    monkeypatch.setattr(routes, "DENSE_CONNECTIONS", request.param)
    monkeypatch.setattr(routes, "SECTION_TAPS", 2)


def solved(grid):
    flow, power = PowerFlow.of(grid), busy_loads(1, len(grid.connections), peak_w=15_000)
    volts = flow.phasors(power, HEAD_V)
    return flow, power, volts, flow.currents(power, volts)


def test_the_adjoint_gives_a_voltages_gradient_by_each_power_and_the_source(grid):
    flow, power, volts, amps = solved(grid)
    along = np.conj(volts[0, -1]) / abs(volts[0, -1])
    found = gradient(flow, volts, amps, -along * flow.zbus.matrix[None, -1])

    def slopes(watts, source_v):
        up, down = (reference.solve(grid, power + way * watts, HEAD_V + way * source_v) for way in (1, -1))
        return (up.meters.voltage_v - down.meters.voltage_v)[:, -1] / 2

    each = 100 * np.eye(power.size)
    true = (slopes(each, 0 * each[:, :3]) + 1j * slopes(1j * each, 0 * each[:, :3])) / 100
    assert found.by_power[0] == pytest.approx(true, abs=1e-3 * np.abs(true).max())
    direct = along.real * (np.arange(3) == flow.phase[-1])
    assert found.by_source[0] + direct == pytest.approx(slopes(0 * each[:3], np.eye(3)), abs=2e-4)


def test_a_change_in_each_line_moves_the_voltages_as_in_opendss(grid):
    flow, power, volts, amps = solved(grid)
    found = routes.Routes(grid)
    changes_ohm = 0.01j * np.eye(len(found.lines))[..., None, None] * found.impedance_ohm
    changes_v = magnitude_changes(flow, volts, amps, -found.zbus_changes(changes_ohm).drops(amps))

    def true_v(changed, factor):
        scaled = replace(changed, impedance_ohm=as_matrix(factor * np.array(changed.impedance_ohm)))
        lines = tuple(scaled if each == changed else each for each in grid.lines)
        return reference.solve(replace(grid, lines=lines), power, HEAD_V).meters.voltage_v

    true = np.array([true_v(each, 1 + 0.01j) - true_v(each, 1 - 0.01j) for each in found.lines]) / 2
    assert changes_v == pytest.approx(true, abs=2e-3 * np.abs(true).max())
