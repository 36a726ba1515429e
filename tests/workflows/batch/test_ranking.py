import csv
from dataclasses import replace

import pytest

from feederlens.errors import InputError
from feederlens.formats.fleet_folder import members
from feederlens.workflows.batch import ledger
from feederlens.workflows.batch.assessment import FILES, Outcome
from feederlens.workflows.batch.ranking import Assessment, ranked, write_ranking

SOUND = Assessment("sound", 9, outside=0, not_known=0, faults=0, doubts=0, solar_w=4000, charging_w=3000)


def test_feeders_rank_by_the_documented_rule():
    worst_first = [
        replace(SOUND, feeder="z two outside", outside=2),
        replace(SOUND, feeder="y one outside, and a fault", outside=1, faults=1),
        replace(SOUND, feeder="x one outside, with no estimate", outside=1, faults=None, doubts=None),
        replace(SOUND, feeder="w a fault", faults=1),
        replace(SOUND, feeder="v doubts", doubts=2),
        Assessment("u unreadable"),
        replace(SOUND, feeder="t a short record", not_known=9),
        replace(SOUND, feeder="s no room", charging_w=0),
        replace(SOUND, feeder="r little room", solar_w=999),
        replace(SOUND, feeder="q some room", solar_w=1000),
        replace(SOUND, feeder="p much room"),
    ]
    assert ranked(reversed(worst_first)) == worst_first
    verdicts = ["outside"] * 3 + ["faulty"] * 2 + ["failed", "unsure"] + ["tight"] * 2 + ["sound"] * 2
    assert [row.verdict for row in worst_first] == verdicts


@pytest.mark.parametrize("figure", ["outside", "not_known", "faults", "doubts", "solar_w", "charging_w"])
def test_a_feeder_that_lacks_a_figure_ranks_above_any_that_has_them_all(figure):
    lacking = replace(SOUND, feeder="z", **{figure: None})
    assert lacking.verdict in ("failed", "unsure")
    assert ranked([replace(SOUND, solar_w=0), lacking])[0] == lacking


def test_names_and_reasons_stay_text_in_a_spreadsheet(tmp_path):
    rows = [Assessment("=1+1", status='@x, "y"\r=2'), Assessment("caf\udce9", status="x" * 50_000)]
    write_ranking(tmp_path / "out.csv", rows)
    first, second = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert (first["feeder"], first["status"], first["outside"]) == ("'=1+1", '\'@x, "y"\\u000d=2', "")
    assert second["rank"] == "2" and len(second["status"]) < 32_767


@pytest.mark.parametrize("name", [ledger.RECORD, *FILES])
def test_a_row_is_not_recalled_once_a_file_of_it_is_cut_short(tmp_path, name):
    ledger.keep(tmp_path, Outcome(SOUND, "digest", dict.fromkeys(FILES, b"some text")))
    assert ledger.recall(tmp_path) == Outcome(SOUND, "digest")
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-3])
    assert ledger.recall(tmp_path) is None


def test_a_folder_pairs_feeders_with_readings_and_drops_nothing(tmp_path):
    names = "a.toml a.csv.gz b/feeder.toml b/Readings.PARQUET b/notes.txt c.1.TOML c.1/x.csv twice.toml"
    for name in f"{names} twice.csv twice.xlsx orphan.csv ._a.toml ~$a.xlsx out/ranking.csv a.pdf".split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    *paired, orphan, twice = members(tmp_path, ignore=[tmp_path / "out"])
    assert [(each.name, each.feeder.name, each.readings.name) for each in paired] == [
        ("a", "a.toml", "a.csv.gz"),
        ("b", "feeder.toml", "Readings.PARQUET"),
        ("c.1", "c.1.TOML", "c.1"),
    ]
    with pytest.raises(InputError, match='"orphan" has no feeder file'):
        _ = orphan.feeder
    with pytest.raises(InputError, match="more than one table"):
        _ = twice.readings
    with pytest.raises(InputError, match="holds no feeder"):
        members(tmp_path / "out")
