from dataclasses import replace

import numpy as np
import pytest

from feederlens import InputError, read_feeder, write_feeder
from feederlens.network.feeder import Meter

FEEDER = """format = 1
nominal_voltage_v = 230
[head]
bus = "busbar"
[[meter]]
id = "house"
bus = "busbar"
phases = "a"
[supply]
"""
PLATE = {"rating_kva": 400, "short_circuit_voltage_pct": 5, "load_loss_w": 12000, "secondary_voltage_v": 400}
DIAGONAL = [[0.01, 0, 0], [0, 0.01, 0], [0, 0, 0.01]]


@pytest.fixture
def read(tmp_path):
    def reading(**keys):
        rows = [f"{key} = {value!r}" for key, value in keys.items() if value is not None]
        (tmp_path / "f.toml").write_text(FEEDER + "\n".join(rows))
        return read_feeder(tmp_path / "f.toml")

    return reading


def sequences(feeder):
    own, mutual = feeder.supply.impedance_ohm[0, :2]
    return own - mutual, own + 2 * mutual


def test_a_nameplate_gives_the_sequence_impedances_worked_by_hand(read):
    # The base is 400² / 400,000 = 0.4 Ω, of which 3 % is resistance and 4 % reactance. Above: 400² / 32e6 Ω.
    feeder = read(**PLATE, upstream_short_circuit_mva=32, upstream_x_over_r=0.75)
    assert sequences(feeder) == pytest.approx((0.012 + 0.016j + 0.004 + 0.003j, 0.012 + 0.016j))
    assert feeder.rating_va == 400e3


def test_a_positive_tap_lowers_the_voltage(read):
    assert read(**PLATE, tap_pct=2.5).source_voltage_v == pytest.approx(225.307, abs=1e-3)
    assert read(**PLATE, tap_pct=2.5, source_voltage_v=241).source_voltage_v == 241


def test_the_windings_set_the_zero_sequence(read):
    assert sequences(read(**PLATE, vector_group="Yzn5"))[1] == pytest.approx(0.0048 + 0.0016j)
    assert sequences(read(**PLATE, vector_group="Yyn0", x0_over_x1=10))[1] == pytest.approx(0.012 + 0.16j)


@pytest.mark.parametrize(
    "keys",
    [
        PLATE | {"tap_pct": -2.5, "upstream_short_circuit_mva": 80, "no_load_loss_w": 430},
        {"r_ohm": DIAGONAL, "x_ohm": DIAGONAL, "source_voltage_v": 240},
    ],
)
def test_a_supply_and_the_sensors_keys_are_written_as_they_were_read(read, tmp_path, keys):
    welder = Meter(
        "welder", "busbar", "ab", between_phases=True, power_accuracy_pct=2.0, voltage_sampling="snapshot"
    )
    feeder = replace(read(**keys), meters=(welder,))
    write_feeder(tmp_path / "again.toml", feeder)
    assert read_feeder(tmp_path / "again.toml") == feeder


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rating_kva": None}, "rating_kva is missing"),
        ({"rating_kva": 400_000}, "rating_kva must be at most"),
        ({"short_circuit_voltage_pct": 0.04}, "short_circuit_voltage_pct must be at least"),
        ({"load_loss_w": 24_000}, "load_loss_w is 6 % of rating_kva"),
        ({"load_loss_w": 4.6}, "load_loss_w is too small"),
        ({"secondary_voltage_v": 230}, "secondary_voltage_v is 230 V"),
        ({"source_voltage_v": 400}, "source_voltage_v is 400 V"),
        ({"vector_group": "Dd0"}, "vector_group must have a neutral"),
        ({"vector_group": "Dyn0"}, 'vector_group "Dyn0" is impossible'),
        ({"vector_group": "Yyn0"}, "needs x0_over_x1"),
        ({"tap_pct": 105}, "tap_pct must be at most"),
        ({"upstream_short_circuit_mva": 0.1}, "upstream_short_circuit_mva must be above"),
        ({"upstream_short_circuit_mva": 80_000}, "upstream_short_circuit_mva must be at most.*not kVA"),
        ({"primary_voltage_v": 11}, "primary_voltage_v is 11 V.*not kilovolts"),
        ({"no_load_loss_w": 430_000}, "no_load_loss_w is too large"),
        ({"upstream_x_over_r": 3}, "upstream_x_over_r needs upstream_short_circuit_mva"),
        ({"r_ohm": DIAGONAL, "x_ohm": DIAGONAL}, "not both. It has rating_kva and r_ohm"),
    ],
)
def test_an_impossible_nameplate_names_its_key_and_its_row(read, keys, message):
    with pytest.raises(InputError, match=f"(?s)1 problem.*f.toml:9: supply: .*{message}"):
        read(**PLATE | keys)


def test_an_impedance_that_would_make_power_is_refused(read):
    mutual_above_self = (0.02 - 0.01 * np.eye(3)).tolist()
    with pytest.raises(InputError, match="r_ohm is impossible"):
        read(r_ohm=mutual_above_self, x_ohm=DIAGONAL)
