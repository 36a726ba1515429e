"""Exported models, solved by the tools that they are for. pandapower is in test_pandapower.py."""

import csv
import json
from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize
from power_grid_model.validation import assert_valid_input_data

from feederlens import InputError, estimate
from feederlens.formats.networks.exports import export_model
from feederlens.formats.networks.importing import import_feeder
from feederlens.network.customers import Shape
from feederlens.network.feeder import without_impedances
from tests.feeders import feeder, line, meter, street
from tests.formats.networks import models
from tests.formats.networks.models import AWKWARD_IDS, LIMIT_V, loaded, noted, whatif_v, worst_v

CASES = [models.transposed, models.untransposed, models.meshed, models.cut_off, models.awkward]


def exported(path, model, **options):
    with noted() as notes:
        export_model(path, model, **options)
    return "\n".join(notes)


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def opendss_v(path, model):
    engine = opendssdirect.NewContext()
    engine.Text.Commands(path.read_text(encoding="utf-8"))
    assert engine.Solution.Converged()
    assert engine.Loads.Count() == len(model.meters)
    ids = path.with_name(f"{path.stem}-ids.csv")
    renamed = rows_of(ids) if ids.exists() else []
    names = {r["id"].removeprefix("'"): r["opendss_name"] for r in renamed if r["kind"] == "meter"}
    found = {}
    for each in model.meters:
        engine.Loads.Name(names.get(each.id, each.id))
        for node, volts in zip(
            engine.CktElement.NodeOrder(), engine.CktElement.VoltagesMagAng()[::2], strict=True
        ):
            found[each.id, "nabc"[node]] = volts
    return found


def power_grid_model_v(path, model):
    text = path.read_text(encoding="utf-8")
    dataset = json_deserialize(text)
    if "validator" not in text:
        assert_valid_input_data(dataset, symmetric=False)
    volts = PowerGridModel(dataset).calculate_power_flow(symmetric=False)["node"]["u"]
    loads = json.loads(text)["data"]["asym_load"]
    return {(load["name"], p): v for load in loads for p, v in zip("abc", volts[load["node"]], strict=True)}


TOOLS = {"opendss": opendss_v, "power-grid-model": power_grid_model_v}


@pytest.fixture(scope="module")
def learnt(street_truth):
    lengths = {"main-1a": 30.0, "main-1b": 90.0}
    original = without_impedances(street())
    original = replace(original, lines=tuple(replace(x, length_m=lengths.get(x.id)) for x in original.lines))
    with noted():
        return loaded(estimate(original, street_truth).model), original


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("case", CASES)
def test_the_tool_agrees_with_whatif(tmp_path, tool, case):
    model = case()
    exported(tmp_path / "out", model, to=tool)
    assert worst_v(model, TOOLS[tool](tmp_path / "out", model)) < LIMIT_V


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("spread", [False, True])
def test_the_tool_agrees_with_whatif_on_a_learnt_model(tmp_path, learnt, tool, spread):
    model, original = learnt
    exported(tmp_path / "out", model, to=tool, spread=original if spread else None)
    assert worst_v(model, TOOLS[tool](tmp_path / "out", model)) < LIMIT_V


def test_negative_mutual_resistance_is_solved_and_named(tmp_path):
    matrix = ((0.05 + 0.02j, -0.004 + 0.01j), (-0.004 + 0.01j, 0.06 + 0.02j))
    model = models.transposed()
    model = replace(
        model, lines=tuple(replace(x, impedance_ohm=matrix) if x.id == "spur" else x for x in model.lines)
    )
    assert 'negative entries of 1 line: "spur"' in exported(tmp_path / "out", model, to="power-grid-model")
    assert worst_v(model, power_grid_model_v(tmp_path / "out", model)) < LIMIT_V


@pytest.mark.parametrize("case", [models.meshed, models.awkward])
def test_power_grid_model_json_comes_back_as_the_same_feeder(tmp_path, case):
    model = replace(case(), doubts=("A meter is reversed.",))
    exported(tmp_path / "out.json", model, to="power-grid-model")
    with noted():
        back = import_feeder(tmp_path / "out.json")
    assert whatif_v(back) == pytest.approx(whatif_v(model), abs=LIMIT_V)
    assert (back.name, back.doubts) == (model.name, model.doubts)
    described = [{(x.id, x.phases, x.length_m, x.rating_a) for x in each.lines} for each in (back, model)]
    assert described[0] == described[1]


def test_an_opendss_script_comes_back_with_its_lengths_ratings_places_and_shapes(tmp_path):
    model = models.transposed()
    shape = Shape("day", 1800.0, (0.5, 1.0), (0.25, 1.0))
    model = replace(model, shapes=(shape,), meters=(replace(model.meters[0], shape="day"), *model.meters[1:]))
    exported(tmp_path / "out.dss", model)
    with noted():
        back = import_feeder(tmp_path / "out.dss")
    assert [(x.length_m, x.rating_a) for x in back.lines] == [(x.length_m, x.rating_a) for x in model.lines]
    assert (back.buses, back.shapes, back.meters[0].shape) == (model.buses, (shape,), "day")
    assert back.nominal_voltage_v == 230


def test_ids_that_opendss_cannot_hold_are_mapped_and_the_others_kept(tmp_path):
    assert "out-ids.csv" in exported(tmp_path / "out.dss", models.awkward())
    rows = [row for row in rows_of(tmp_path / "out-ids.csv") if row["kind"] == "line"]
    names = {row["id"]: row["opendss_name"] for row in rows}
    assert list(names) == ["House 7", "house 7", "a.b", 'say "hi"', "'=1+1", "é", "x\nnew load.y", "'-"]
    assert len({*names.values(), "house_7", "007", "7", "e"}) == len(AWKWARD_IDS)

    plain = replace(models.awkward(), lines=(), meters=(replace(models.awkward().meters[2], bus="sub"),))
    exported(tmp_path / "out.dss", plain)
    assert rows_of(tmp_path / "out-ids.csv") == []


@pytest.mark.parametrize("tool", [*TOOLS, "table"])
def test_assumptions_and_doubts_are_warnings_and_are_in_the_file(tmp_path, tool):
    model = models.transposed()
    lines = (
        replace(model.lines[0], origin="assumed"),
        replace(model.lines[1], origin="learnt", x_assumed=True),
    )
    model = replace(model, lines=(*lines, *model.lines[2:]), doubts=("A meter\nis reversed.",))
    notes = exported(tmp_path / "out", model, to=tool)
    assert 'impedance of 1 line is assumed, not learnt or given: "main-1a"' in notes
    assert 'reactance of 1 line is assumed, not learnt or given: "main-1b"' in notes
    assert "Do not rely" in notes
    text = (tmp_path / "out").read_text(encoding="utf-8")
    assert "Do not rely" in text
    assert text.lower().count("assumed") >= 3
    if tool in TOOLS:
        assert worst_v(model, TOOLS[tool](tmp_path / "out", model)) < LIMIT_V


def test_the_table_has_each_entry_under_its_own_phases_and_the_sequence_values(tmp_path):
    exported(tmp_path / "out.csv", models.untransposed())
    rows = {row["id"]: row for row in rows_of(tmp_path / "out.csv")}
    assert [rows["main-1a"][key] for key in ("r1_ohm", "x1_ohm", "r0_ohm")] == ["0.01", "0.006", "0.025"]
    # This line's matrix is in the order c, a, b.
    found = [
        rows["main-2"][key] for key in ("phases", "r_cc_ohm", "r_aa_ohm", "r_ab_ohm", "x_bc_ohm", "r1_ohm")
    ]
    assert found == ["abc", "0.055", "0.08", "0.025", "0.01", ""]
    assert (rows["s2"]["r_bb_ohm"], rows["s2"]["r_aa_ohm"], rows["s2"]["origin"]) == ("0.04", "", "given")


def test_the_table_keeps_ids_as_text_and_can_be_imported(tmp_path):
    model = models.awkward()
    exported(tmp_path / "out.csv", model)
    assert not any(
        cell.startswith(("=", "-")) for row in rows_of(tmp_path / "out.csv") for cell in row.values()
    )
    (tmp_path / "meters.csv").write_text("id,bus,phase\nm,007,a\n")
    with noted():
        back = import_feeder(tmp_path / "out.csv", tmp_path / "meters.csv")
    assert [(x.id, x.to_bus) for x in back.lines] == [(each, each) for each in AWKWARD_IDS]
    assert np.allclose([x.impedance_ohm for x in back.lines], [x.impedance_ohm for x in model.lines])


def test_a_merged_line_is_spread_by_length_over_the_users_lines(tmp_path, learnt):
    model, original = learnt
    exported(tmp_path / "merged.csv", model)
    (whole,) = (row for row in rows_of(tmp_path / "merged.csv") if row["merged"] == "main-1a | main-1b")
    notes = exported(tmp_path / "out.csv", model, spread=original)
    rows = {row["id"]: row for row in rows_of(tmp_path / "out.csv")}
    assert set(rows) == {each.id for each in original.lines} - {"dead-end"}
    assert '"dead-end"' in notes
    assert rows["main-1a"]["group"] == rows["main-1b"]["group"] != ""
    assert (rows["main-1b"]["from"], rows["main-1b"]["to"], rows["main-1b"]["origin"]) == (
        "p1",
        "joint",
        "learnt",
    )
    assert float(rows["main-1b"]["r_aa_ohm"]) == pytest.approx(0.75 * 0.03, rel=0.01)
    assert float(rows["main-1a"]["r_aa_sigma_ohm"]) == pytest.approx(0.25 * float(whole["r_aa_sigma_ohm"]))


def test_spreading_without_lengths_says_so_and_the_wrong_feeder_is_refused(tmp_path, learnt):
    model, original = learnt
    assert 'shared equally instead: "main-1a..main-1b"' in exported(
        tmp_path / "out.csv", model, spread=street()
    )
    moved = replace(original, lines=(replace(original.lines[0], to_bus="p2"), *original.lines[1:]))
    for other, problem in ((models.awkward(), "which it does not have"), (moved, "do not run between")):
        with pytest.raises(InputError, match=problem):
            export_model(tmp_path / "other.csv", model, spread=other)
    assert not (tmp_path / "other.csv").exists()


def test_a_service_that_was_learnt_on_another_phase_is_spread(tmp_path):
    parts = line("up", "sub", "pit", "b", length_m=10.0), line("down", "pit", "home", "b", length_m=30.0)
    original = feeder(parts, [meter("m", "home", "b")])
    whole = replace(line("up..down", "sub", "home", "c", 0.08 + 0.02j), merged=("up", "down"))
    model = loaded(feeder([whole], [meter("m", "home", "c")]))
    assert '"up", "down" on other phases' in exported(tmp_path / "out.csv", model, spread=original)
    assert [row["r_cc_ohm"] for row in rows_of(tmp_path / "out.csv")] == ["0.02", "0.06"]
    exported(tmp_path / "out.dss", model, spread=original)
    assert worst_v(model, opendss_v(tmp_path / "out.dss", model)) < LIMIT_V


def test_a_line_without_impedance_is_an_error_only_if_it_carries_current(tmp_path):
    model = models.with_lines(models.transposed(), line("stub", "p1", "stub"))
    assert 'no current: "stub"' in exported(tmp_path / "out.dss", model)
    with pytest.raises(InputError, match="Learn them first"):
        export_model(tmp_path / "out.dss", without_impedances(model))


@pytest.mark.parametrize(("name", "to"), [("out.json", None), ("out.dss", "psse"), ("out.xlsx", "table")])
def test_the_format_must_be_clear(tmp_path, name, to):
    with pytest.raises(InputError, match=r"--to|its name says"):
        export_model(tmp_path / name, street(), to=to)
