from dataclasses import replace

import numpy as np
import pytest

from feederlens.estimation.jacobian import Jacobian, OperatingPoint
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.tree_flow import tree_flow
from feederlens.network.phases import on_own_phases
from feederlens.network.reduction import reduce, tree_to_learn
from tests import reference
from tests.feeders import busy_loads, street

STEP_OHM = 1e-4


def test_every_entry_is_the_slope_that_opendss_shows():
    tree, true_ohm = tree_to_learn(street(), relearn=True), reduce(street()).impedance_ohm
    unknowns = Unknowns(tree.lines, untransposed={"main-2"})
    power_va, values = busy_loads(3, 9, peak_w=500), unknowns.nearest(true_ohm)

    def opendss_v(values):
        pairs = zip(tree.lines, unknowns.impedances(values), strict=True)
        lines = tuple(replace(line, impedance_ohm=on_own_phases(ohm, line.phases)) for line, ohm in pairs)
        return reference.solve(replace(tree.feeder, lines=lines), power_va, 235).meters.voltage_v

    steps = STEP_OHM * np.eye(len(values))
    slopes = (np.array([opendss_v(values + step) for step in steps]) - opendss_v(values)) / STEP_OHM

    flow = tree_flow(tree, true_ohm)
    voltage_v = flow.phasors(power_va, np.full((3, 3), 235.0))
    point, found = OperatingPoint.of(tree, voltage_v, flow.currents(power_va, voltage_v)), 0 * slopes
    for phase in range(3):
        each = Jacobian(tree, unknowns, phase)
        found[np.ix_(each.at, range(3), each.connections)] = (
            -each.drops(point)[..., None] * each.feeds[:, None]
        )
    # The Jacobian holds the currents, which is off by about the drop's share of the voltage.
    assert found == pytest.approx(slopes, abs=0.005 * np.abs(slopes).max())
