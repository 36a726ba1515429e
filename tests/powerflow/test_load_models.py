from dataclasses import replace

import numpy as np
import pytest

from feederlens import WhatIf
from feederlens.network.feeder import Meter
from feederlens.powerflow.load_models import LoadModel
from feederlens.powerflow.solver import PowerFlow
from tests import reference
from tests.feeders import busy_loads, feeder, line, meter, street, with_welders

OPENDSS_CONSTANT_CURRENT = 5


def test_a_load_between_two_phases_sends_no_current_through_the_neutral():
    # By hand: the loop is two conductors of 0.1 Ω, so U² − 400·U + 0.2·12,000 = 0 and I = 30.464 A. Phase a
    # loses 3.046 V at 30° to its own voltage, and phase c nothing.
    welder = Meter("welder", "p", "ab", between_phases=True)
    grid = feeder([line("main", "sub", "p", "abc", 0.2, 0.1)], [welder, meter("house", "p", "c")])
    source_v = 400 / np.sqrt(3)
    loaded_v = abs(source_v - 3.0464 * np.exp(1j * np.pi / 6))
    for rows in ([6000, 6000, 0], [12_000, 0, 0], [6000 - 3464j, 6000 + 3464j, 0]):
        volts = WhatIf(grid).voltages([rows], [[source_v] * 3])[0]
        assert volts == pytest.approx([loaded_v, loaded_v, source_v], abs=1e-3)


def test_loads_between_each_pair_of_phases_agree_with_opendss():
    grid = with_welders(street())
    power, head_v = (
        busy_loads(6, len(grid.connections), peak_w=12_000) - 3000,
        np.tile([238, 231, 242], (6, 1)),
    )
    true = reference.solve(grid, power, head_v).meters.voltage_v
    assert WhatIf(grid).voltages(power, head_v) == pytest.approx(true, abs=1e-3)
    to_neutral = replace(grid, meters=tuple(replace(each, between_phases=False) for each in grid.meters))
    assert np.abs(WhatIf(to_neutral).voltages(power, head_v) - true).max() > 0.5


def test_a_load_between_phases_is_cut_off_with_either_of_them():
    grid = feeder([line("main", "sub", "p", "a")], [Meter("welder", "p", "ab", between_phases=True)])
    assert np.isnan(WhatIf(grid).voltages([[500, 500]], [[230] * 3])).all()


def test_loads_of_constant_current_agree_with_opendss():
    grid = street()
    power, head_v = busy_loads(4, len(grid.connections), peak_w=20_000), np.full((4, 3), 240.0)
    true = reference.solve(grid, power, head_v, OPENDSS_CONSTANT_CURRENT).meters.voltage_v
    flow = replace(PowerFlow.of(grid), loads=LoadModel.CONSTANT_CURRENT)
    assert flow.magnitudes(power / 230, head_v) == pytest.approx(true, abs=1e-3)
