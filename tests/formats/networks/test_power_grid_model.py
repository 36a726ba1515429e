"""Importing power-grid-model datasets, against its own unbalanced power flow."""

import copy
import json

import numpy as np
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize, json_serialize

from feederlens import InputError, WhatIf
from feederlens.formats.networks.importing import import_feeder, import_feeders
from tests.formats.networks.models import LIMIT_V, noted

NO_SHUNT = {"c1": 0, "tan1": 0, "c0": 0, "tan0": 0}
CABLE = {"r1": 0.05, "x1": 0.02, "r0": 0.17, "x0": 0.06, **NO_SHUNT}
FOUR_WIRES = {"c0": 1e-15, "c1": 1e-15} | {
    f"{part}_{pair}": value
    for pair, r, x in zip(
        ("aa", "ba", "bb", "ca", "cb", "cc", "na", "nb", "nc", "nn"),
        (0.09, 0.01, 0.1, 0.011, 0.012, 0.11, 0.013, 0.014, 0.015, 0.12),
        (0.15, 0.09, 0.15, 0.08, 0.09, 0.15, 0.07, 0.08, 0.09, 0.16),
        strict=True,
    )
    for part, value in (("r", r), ("x", x))
}
STIFF = {
    "u1": 10e3,
    "u2": 400,
    "uk": 1e-6,
    "pk": 0,
    "i0": 0,
    "p0": 0,
    "winding_from": 2,
    "winding_to": 1,
    "clock": 11,
}
STIFF |= dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_nom", "tap_size"), 0)


def branch(number, start, end, closed=1, **more):
    return {"id": number, "from_node": start, "to_node": end, "from_status": 1, "to_status": closed, **more}


def appliance(number, node, watts, var, **more):
    return {
        "id": number,
        "node": node,
        "status": 1,
        "type": 0,
        "p_specified": watts,
        "q_specified": var,
    } | more


TOWN = {
    "node": [{"id": 0, "u_rated": 10e3}, *({"id": n, "u_rated": 400} for n in range(1, 8))],
    "source": [{"id": 10, "node": 0, "status": 1, "u_ref": 1, "sk": 1e14}],
    "transformer": [branch(11, 0, 1, sn=250e3, **STIFF), branch(12, 0, 5, sn=400e3, **STIFF)],
    "line": [
        branch(20, 1, 2, **CABLE, i_n=240),
        branch(21, 5, 6, **CABLE),
        branch(22, 4, 6, closed=0, **CABLE),
        branch(23, 4, 1, **CABLE),
        branch(24, 6, 7, closed=0, **CABLE),
    ],
    "asym_line": [branch(25, 2, 3, **FOUR_WIRES)],
    "link": [branch(26, 3, 4)],
    "asym_load": [
        appliance(30, 3, [0, 14e3, 0], [0, 3e3, 0], name="Ann"),
        appliance(31, 6, [5e3, 0, 5e3], [1e3, 0, 1e3]),
        appliance(32, 7, [1e3, 0, 0], [0, 0, 0]),
    ],
    "sym_load": [appliance(33, 2, 9e3, 2e3), appliance(34, 2, 9e3, 0, status=0)],
    "asym_gen": [appliance(35, 4, [0, 0, 4e3], [0, 0, -500])],
    "sym_voltage_sensor": [{"id": 40, "measured_object": 2, "u_sigma": 1, "u_measured": 400}],
}


def saved(folder, data=TOWN, encoding="utf-8", **top):
    document = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data} | top
    (folder / "town.json").write_text(json.dumps(document, indent=1), encoding=encoding, newline="\r\n")
    return folder / "town.json"


def changed(kind, at, **values):
    data = copy.deepcopy(TOWN)
    data[kind][at] |= values
    return data


def test_each_transformers_feeder_has_the_voltages_of_power_grid_model(tmp_path):
    path = saved(tmp_path)
    with noted() as notes:
        feeders = import_feeders(path)
    expected = PowerGridModel(json_deserialize(path.read_text())).calculate_power_flow(symmetric=False)[
        "node"
    ]["u"]
    for feeder in feeders.values():
        power_va = [[complex(m.load_w, m.load_var) / len(m.phases) for m, _ in feeder.connections]]
        found = np.nan_to_num(WhatIf(feeder).voltages(power_va, expected[[int(feeder.head.bus)]])[0])
        assert found == pytest.approx(
            [expected[int(m.bus), "abc".index(p)] for m, p in feeder.connections], abs=LIMIT_V
        )

    north, south = feeders["11"], feeders["12"]
    assert [(m.id, m.phases) for m in north.meters] == [
        ("Ann", "b"),
        ("sym_load-33", "abc"),
        ("asym_gen-35", "c"),
    ]
    assert (north.head.rating_va, north.lines[0].rating_a, north.lines[1].rating_a) == (250e3, 240, None)
    assert (south.name, south.nominal_voltage_v) == ("town-12", 230.94)
    for named in ("line-22", "sym_load.34", "sym_voltage_sensor.40", 'from the head: "asym_load-32"'):
        assert named in "\n".join(notes)


@pytest.mark.parametrize("form", ["compact", "utf-16", "utf-8-sig", "bare"])
def test_each_form_of_the_file_reads_the_same(tmp_path, form):
    data = copy.deepcopy(TOWN)
    del data["asym_load"][0]["name"]
    path = saved(tmp_path, data)
    with noted():
        expected = import_feeders(path)
        if form == "compact":
            path.write_text(json_serialize(json_deserialize(path.read_text()), use_compact_list=True))
        elif form == "bare":
            path.write_text(json.dumps(data))
        else:
            saved(tmp_path, data, form)
        assert import_feeders(path) == expected


def test_a_line_without_a_zero_sequence_is_marked_as_assumed(tmp_path):
    with noted() as notes:
        feeder = import_feeder(saved(tmp_path, changed("line", 1, r0=None, x0=None)), head="12")
    assert feeder.lines[0].origin == "assumed"
    assert feeder.lines[0].impedance_ohm[0][:2] == (0.1 + 0.04j, 0.05 + 0.02j)
    assert 'zero-sequence impedance: "line-21"' in "\n".join(notes)


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (changed("line", 0, to_node=99), "line 20: there is no node 99"),
        (changed("line", 0, r1="big"), 'line 20: r1 must be a number, not "big"'),
        (changed("line", 0, r1=-1), "line 20: its resistance is negative"),
        (changed("line", 0, id=21), "entry 2: it needs an id of its own"),
        (changed("line", 2, to_status=1), "transformer 12: it supplies the same lines"),
        (changed("node", 2, u_rated=230), "line 20: its two buses have different rated voltages"),
        (changed("asym_line", 0, x_nn=None), "asym_line 25: x_nn is missing"),
        (changed("asym_load", 0, p_specified=[1, 2]), "asym_load 30: p_specified must be three numbers"),
        (changed("transformer", 0, winding_to=2), "its low side is in delta"),
        (changed("source", 0, status=0), "it is open"),
        (TOWN | {"source": []}, "there is no source"),
        (TOWN | {"generic_branch": [branch(50, 2, 3)]}, "generic_branch 50: "),
        ([TOWN], "no single dataset"),
    ],
)
def test_an_error_names_the_component(tmp_path, data, problem):
    with pytest.raises(InputError) as caught:
        import_feeders(saved(tmp_path, data))
    assert problem in str(caught.value)


@pytest.mark.parametrize(
    ("name", "text", "problem"),
    [
        ("a.json", '{"data":\n[1,]}', "a.json:2: this is not valid JSON"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.txt", ' {"roads": 1}', "neither a pandapower network nor"),
        ("a.json", "null", "neither a pandapower network nor"),
        ("a.p", "", "A pickle can run code"),
        ("a.csv", "id,from,to", "needs a table of meters"),
    ],
    ids=range(6),
)
def test_other_files_are_told_what_they_are_not(tmp_path, name, text, problem):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=problem):
        import_feeders(tmp_path / name)
