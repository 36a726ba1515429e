import re

import numpy as np
import pytest
from click.testing import CliRunner

import feederlens
from feederlens import FeederlensWarning, WhatIf
from feederlens.cli.whatif import command
from tests import reference
from tests.feeders import busy_loads, chain, feeder, line, meter, readings, street


def linear(grid, power_va, head_v=230.0):
    with pytest.warns(FeederlensWarning, match="approximate") as caught:
        volts = WhatIf(grid, linear=True).voltages(power_va, np.full((len(power_va), 3), head_v))
    return volts, str(caught[-1].message)


def test_the_drop_is_linear_in_own_and_mutual_currents():
    grid = feeder([line("l", "sub", "h", "ab", 0.2 + 0.1j, 0.05 + 0.02j)], [meter("m", "h", "ab")])
    volts, _ = linear(grid, [[2300 + 1150j, 0]])
    # Phase a carries 10 − 5j A, which phase b sees turned by 120°: −0.670 + 11.160j A.
    assert volts[0] == pytest.approx([230 - 2.5, 230 + 0.05 * 0.670 + 0.02 * 11.160], abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_warning_says_how_far_off_the_voltages_are(sign):
    power = sign * busy_loads(300, 9, peak_w=6000)
    volts, note = linear(street(), power)
    off_v = np.abs(volts - reference.solve(street(), power, 230).meters.voltage_v).max()
    assert 0.05 < off_v < 1.5
    assert float(re.search(r"up to (\S+) V", note)[1]) == pytest.approx(off_v, abs=0.005)


def test_an_impossible_loading_has_no_voltage_even_where_its_linear_drop_is_zero():
    power = np.full((200, 1), 5000 + 0j)
    power[7] = 140_000 - 200_000j  # P·R + Q·X = 0
    power[8] = 70_000  # just past V² / (2·(R + |Z|)) = 59.6 kW
    volts, note = linear(chain(1), power)
    assert np.flatnonzero(np.isnan(volts)).tolist() == [7, 8]
    assert "2 ticks with too heavy a loading" in note


def test_missing_input_and_a_connection_that_is_cut_off_have_no_voltage():
    grid = feeder(
        [line("l", "sub", "h", own=0.1), line("island", "u", "v", own=1)],
        [meter("m", "h"), meter("off", "v")],
    )
    volts, _ = linear(grid, [[2300, 100], [np.nan, 100]])
    assert volts.ravel() == pytest.approx([229, np.nan, np.nan, np.nan], nan_ok=True)
    assert linear(grid, np.zeros((0, 2)))[0].shape == (0, 2)


def test_the_command_takes_the_flag_and_gives_the_reason_for_an_empty_cell(tmp_path):
    model, scenario, out = (tmp_path / name for name in ("m.toml", "s.csv", "out.csv"))
    feederlens.write_feeder(model, chain(1))
    feederlens.write_readings(scenario, chain(1), readings([[np.nan]] * 2, [[4600], [70_000]], 230))
    with pytest.warns(FeederlensWarning) as caught:
        assert (
            CliRunner().invoke(command, [str(model), str(scenario), "--linear", f"--out={out}"]).exit_code
            == 0
        )
    assert any("approximate" in str(each.message) for each in caught)
    first, second = (row.split(",") for row in out.read_text().splitlines()[1:])
    assert (float(first[3]), second[3]) == (pytest.approx(226), "")
    assert "no solution" in second[4]
