import contextlib
import io
from dataclasses import replace

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

from feederlens.formats.readings.reader import read_readings
from feederlens.formats.results import writer
from feederlens.formats.results.writer import write_readings, write_results
from feederlens.measurements.readings import Channels, Readings
from feederlens.measurements.results import Results, no_statuses
from feederlens.network.feeder import Feeder, Head, Meter
from feederlens.network.lines import Line

METERS = (Meter("café", "pole", "b"), Meter("=x", "pole", "a"))
FEEDER = Feeder("elm", 230.0, Head("sub"), (Line("main", "sub", "pole", "abc"),), METERS)
TIME = np.array(["2026-01-05T00:00", "2026-01-05T00:05"], "datetime64[ms]")
ONE_TICK = Results(TIME[:1], {"voltage_v": np.array([[230.0, -1e-9]], np.float32)}, no_statuses((1, 2)))
ONE_TICK_TEXT = """\
time,meter,phase,voltage_v,status
2026-01-05T00:00:00Z,café,b,230.0000,
2026-01-05T00:00:00Z,'=x,a,0.0000,
"""


def test_readings_start_each_tick_with_the_head_and_leave_out_empty_rows(tmp_path):
    head, meters = np.full((2, 3, 3), nan), np.full((2, 2, 3), nan)
    head[:, 2, 0] = 240.5, 241.0
    meters[0, 1] = nan, -1200.25, 0.00001
    write_readings(
        tmp_path / "r.csv", FEEDER, Readings(TIME, Channels.unstack(meters), Channels.unstack(head))
    )
    assert (tmp_path / "r.csv").read_text().splitlines() == [
        "time,meter,phase,voltage_v,active_power_w,reactive_power_var",
        "2026-01-05T00:00:00Z,head,c,240.5,,",
        "2026-01-05T00:00:00Z,'=x,a,,-1200.25,0",
        "2026-01-05T00:05:00Z,head,c,241,,",
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("ids", [["=x", "'=x", "@a", "+b", "-5", "007", "7", "NA"], ['a,"b"', "c\nd", "e;f"]])
def test_readings_read_back_with_odd_ids(tmp_path, monkeypatch, ids):
    monkeypatch.setattr(writer, "BLOCK_ROWS", 30)
    feeder = replace(FEEDER, meters=tuple(Meter(each, "pole", "ca") for each in ids))
    random = np.random.default_rng(1)
    values = random.normal([230, 0, 0], [3, 5000, 500], (20, 3 + 2 * len(ids), 3))
    values[random.random(values.shape) < 0.2] = nan
    time = TIME[0] + np.arange(20) * np.timedelta64(1250, "ms")
    written = Readings(time, Channels.unstack(values[:, 3:]), Channels.unstack(values[:, :3]))
    write_readings(tmp_path / "r.csv", feeder, written)
    read = read_readings(tmp_path / "r.csv", feeder)
    assert_array_equal(read.time, time)
    found = np.hstack([read.head.stack(), read.meters.stack()])
    assert_allclose(found[..., 0], values[..., 0], rtol=0, atol=1e-6)
    assert_allclose(found, values, rtol=0, atol=1e-4)


def test_bounds_round_outwards_and_absent_values_are_empty(tmp_path):
    values = np.array([[230.00006, 230.1], [230.00004, nan]])
    status = np.array([["", ""], ["", "no bound, cut off"]], object)
    columns = {"min_v": values, "v": values, "max_v": np.nan_to_num(values, nan=inf)}
    write_results(tmp_path / "r.csv", FEEDER, Results(TIME, columns, status))
    assert (tmp_path / "r.csv").read_text(encoding="utf-8").splitlines() == [
        "time,meter,phase,min_v,v,max_v,status",
        "2026-01-05T00:00:00Z,café,b,230.0000,230.0001,230.0001,",
        "2026-01-05T00:00:00Z,'=x,a,230.1000,230.1000,230.1000,",
        "2026-01-05T00:05:00Z,café,b,230.0000,230.0000,230.0001,",
        '2026-01-05T00:05:00Z,\'=x,a,,,,"no bound, cut off"',
    ]


def test_scenarios_are_named_in_a_column_after_the_phase(capsys):
    write_results(None, FEEDER, {"+EV": ONE_TICK, "-5": ONE_TICK})
    rows = [row.split(",") for row in capsys.readouterr().out.splitlines()]
    assert rows[0] == ["time", "meter", "phase", "scenario", "voltage_v", "status"]
    assert [row[3] for row in rows[1:]] == ["'+EV", "'+EV", "-5", "-5"]


def test_standard_output_is_utf_8_in_any_locale():
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii")) as out:
        write_results(None, FEEDER, ONE_TICK)
    assert out.buffer.getvalue() == ONE_TICK_TEXT.encode()


def test_standard_output_may_take_only_text():
    with contextlib.redirect_stdout(io.StringIO()) as out:
        write_results(None, FEEDER, ONE_TICK)
    assert out.getvalue() == ONE_TICK_TEXT


def test_a_failure_part_way_leaves_the_old_file(tmp_path):
    (tmp_path / "r.csv").write_text("old")
    with pytest.raises(TypeError):
        write_results(tmp_path / "r.csv", FEEDER, {"good": ONE_TICK, "bad": replace(ONE_TICK, status=None)})
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("r.csv", "old")]
