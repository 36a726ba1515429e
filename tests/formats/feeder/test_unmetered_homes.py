"""The feeder file's keys for homes with no meter."""

import pytest

from feederlens import InputError, read_feeder, write_feeder

STREET = """format = 1
nominal_voltage_v = 230.0
{top}
head = {{ bus = "busbar" }}
line = [
  {{ id = "main-1", from = "busbar", to = "pole-1", phases = "abc" }},
  {{ id = "main-2", from = "pole-1", to = "pole-2", phases = "abc" }},
  {{ id = "service-1", from = "pole-1", to = "house-1", phases = "a" }},
  {{ id = "service-2", from = "pole-2", to = "house-2", phases = "a" }},
  {{ id = "service-3", from = "pole-2", to = "house-3", phases = "b" }},
]
meter = [
  {{ id = "m1", bus = "house-1", phases = "a" }},
  {{ id = "m2", bus = "house-2", phases = "a" }},
  {{ id = "m3", bus = "house-3", phases = "b"{keys} }},
]
"""


def street(tmp_path, top="", keys=""):
    (path := tmp_path / "street.toml").write_text(STREET.format(top=top, keys=keys))
    return read_feeder(path)


def test_a_home_with_no_meter_is_written_as_it_was_read(tmp_path):
    feeder = street(tmp_path, "unplaced_homes = 2", ", metered = false, annual_energy_kwh = 3500")
    assert [(m.metered, m.annual_energy_kwh) for m in feeder.meters[1:3]] == [(True, None), (False, 3500)]
    write_feeder(tmp_path / "again.toml", feeder)
    assert read_feeder(tmp_path / "again.toml") == feeder
    assert (tmp_path / "again.toml").read_text().count("metered") == 3


def test_unplaced_homes_join_the_main_beside_the_listed_ones(tmp_path):
    added = street(tmp_path, "unplaced_homes = 3").meters[3:]
    assert [(m.bus, m.phases) for m in added] == [("pole-1", "a"), ("pole-2", "a"), ("pole-2", "b")]
    assert all(m.place_assumed and not m.metered for m in added)


@pytest.mark.parametrize(
    ("top", "keys", "message"),
    [
        ("unplaced_homes = 2.5", "", "unplaced_homes must be a whole number, not 2.5"),
        ("unplaced_homes = -1", "", "unplaced_homes must be at least 0"),
        ("", ', metered = "no"', 'meter "m3": metered must be true or false'),
        ("", ", annual_energy_kwh = -5", 'meter "m3": annual_energy_kwh must be at least 0'),
    ],
)
def test_a_wrong_value_is_named(tmp_path, top, keys, message):
    with pytest.raises(InputError, match=message):
        street(tmp_path, top, keys)
