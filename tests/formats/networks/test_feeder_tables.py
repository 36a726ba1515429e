"""A feeder from a table of lines and a table of meters. Expected impedances are worked by hand."""

import numpy as np
import pytest
import xlsxwriter

from feederlens import InputError, read_feeder, write_feeder
from feederlens.formats.networks.importing import import_feeder
from feederlens.network.reduction import reduce
from tests.formats.networks.models import loaded, noted, whatif_v, worst_v
from tests.reference import solve

LINES = """\
id,from,to,phases,length_m,r_ohm_per_km,x_ohm_per_km,rn_ohm_per_km,xn_ohm_per_km,rating_a,closed
main,sub,pôle 1,abc,250,0.2,0.08,0.4,0.08,240,yes
drop,pôle 1,007,b,20.5,1.2,0.1,1.2,0.1,,
spur,pôle 1,end,ac,100,,,,,,yes
tie,end,sub,abc,80,0.2,0.08,0.2,0.08,,no
"""
METERS = """\
id,bus,phases,max_export_a
0012,007,b,16.5
shop,pôle 1,abc,
"""


def imported(folder, lines=LINES, meters=METERS, encoding="utf-8", **options):
    for name, text in (("lines.csv", lines), ("meters.csv", meters)):
        (folder / name).write_bytes(text.encode(encoding))
    with noted() as notes:
        feeder = import_feeder(folder / "lines.csv", folder / "meters.csv", **options)
    return feeder, "\n".join(notes)


def test_two_tables_make_a_feeder(tmp_path):
    feeder, notes = imported(tmp_path)
    main, drop, spur = feeder.lines
    assert (feeder.name, feeder.head.bus, feeder.nominal_voltage_v) == ("lines", "sub", 230)
    assert np.allclose(main.impedance_ohm, (0.1 + 0.02j) + (0.05 + 0.02j) * np.eye(3))
    assert np.allclose(drop.impedance_ohm, 2 * 0.0205 * (1.2 + 0.1j))
    assert (main.rating_a, main.origin, spur.impedance_ohm, spur.length_m) == (240, "given", None, 100)
    assert [(m.id, m.bus, m.max_export_a) for m in feeder.meters] == [
        ("0012", "007", 16.5),
        ("shop", "pôle 1", None),
    ]
    for assumed in ('open line: "tie"', '"sub" as the head', "230 V"):
        assert assumed in notes


def test_options_take_the_place_of_assumptions(tmp_path):
    feeder, notes = imported(tmp_path, LINES.replace(",no", ",closed"), head="end", nominal_voltage_v=120)
    assert (feeder.head.bus, feeder.nominal_voltage_v, notes) == ("end", 120, "")


def test_a_meter_is_between_phases_only_where_its_cell_says_so(tmp_path):
    meters = "id,bus,phases,between_phases\nwelder,end,ac,yes\nflat,end,ac,\n"
    assert [m.between_phases for m in imported(tmp_path, meters=meters)[0].meters] == [True, False]
    with pytest.raises(InputError, match="between_phases needs two phases"):
        imported(tmp_path, meters=meters.replace("ac,yes", "a,yes"))


def as_in_germany(text):
    return "Exported 5 May;;\r\n\r\n" + text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (as_in_germany, "cp1252"),
        (lambda text: text.replace(",", "\t"), "utf-16"),
        (lambda text: text.replace(",", " , ").replace("\n", "\n\n"), "utf-8-sig"),
        (
            lambda text: text.replace("_ohm_per_km", " (Ω/km)").replace("id,from,to", "Line,From Bus,To Bus"),
            "utf-8",
        ),
        (
            lambda text: text.replace(",abc,", ",L1 L2 L3 N,").replace(",b,", ",S,").replace(",ac,", ",13,"),
            "utf-8",
        ),
        (lambda text: text.replace(",abc,", ",RYB,").replace(",b,", ",Y,").replace(",ac,", ",B-R,"), "utf-8"),
    ],
    ids=["semicolons", "tabs", "spaces", "headers", "numbered phases", "coloured phases"],
)
def test_tables_read_the_same_however_they_were_saved(tmp_path, change, encoding):
    assert imported(tmp_path, change(LINES), change(METERS), encoding)[0] == imported(tmp_path)[0]


def test_a_bus_is_the_same_with_a_separate_accent_or_a_pasted_space(tmp_path):
    lines, meters = LINES.replace("drop,pôle 1", "drop,pôle\u00a01"), METERS.replace("ô", "o\u0302")
    assert imported(tmp_path, lines, meters)[0] == imported(tmp_path)[0]


def test_two_sheets_of_a_workbook_read_the_same(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "lines.xlsx") as book:
        for text in (METERS, LINES):
            sheet = book.add_worksheet()
            for at, row in enumerate(text.splitlines(), 2):
                cells = row.split(",")
                sheet.write_row(at, 0, [float(c) if c[:1].isdigit() and c[:2] != "00" else c for c in cells])
    with noted():
        assert import_feeder(tmp_path / "lines.xlsx", tmp_path / "lines.xlsx") == imported(tmp_path)[0]


def test_sequence_values_and_a_loop_give_the_voltages_of_opendss(tmp_path):
    lines = "id,from,to,r1_ohm,x1_ohm,r0_ohm,x0_ohm\n"
    lines += "a,sub,p,.06,.03,.21,.09\nb,p,q,.03,.03,.12,.03\nc,sub,q,.09,0,.36,0\n"
    feeder = loaded(imported(tmp_path, lines, "id,bus,phase\nx,p,L1\ny,q,L3\n")[0])
    assert np.allclose(feeder.lines[0].impedance_ohm[0], [0.11 + 0.05j, 0.05 + 0.02j, 0.05 + 0.02j])
    volts = solve(feeder, [[complex(m.load_w, m.load_var) for m in feeder.meters]], [230]).meters.voltage_v[0]
    assert worst_v(feeder, dict(zip(whatif_v(feeder), volts, strict=True))) < 0.001
    with pytest.raises(InputError, match='lines "a", "b", "c"'):
        reduce(feeder)


def test_a_neutral_that_is_not_given_is_assumed_and_an_unread_column_is_named(tmp_path):
    lines = "id,from,to,phases,r_ohm,x_ohm,lenght_m\nl,sub,end,a,0.05,0.01,30\n"
    feeder, notes = imported(tmp_path, lines, "id,bus,phase\nm,end,a\n")
    assert (feeder.lines[0].impedance_ohm, feeder.lines[0].origin) == (((0.1 + 0.02j,),), "assumed")
    assert "assumed a neutral" in notes
    assert 'Did you mean "length_m"?' in notes


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("250,", "long,", "lines.csv:2: length_m"),
        ("250,", ",", "lines.csv:2: r_ohm_per_km needs a length"),
        ("250,0.2,0.08", "250,0.2,", "lines.csv:2: give both r and x"),
        ("250,0.2", "250,-0.2", "lines.csv:2: r_ohm_per_km must be at least 0"),
        ("1,abc,250", "1,3,250", 'lines.csv:2: phases "3" could be a count'),
        (",ac,", ",ax,", 'lines.csv:4: phases must be such as a, abc, L1 or RST, not "ax"'),
        (",ac,", ",ry,", 'meters.csv:2: phases "b" could be the second phase, or blue'),
        ("spur,", "drop,", "lines.csv:4: the id is repeated"),
        (",no", ",maybe", "lines.csv:5: closed must be yes or no"),
        ("0012,007", "0012,07", 'meters.csv:2: bus "07" is on no line. Did you mean "007"?'),
        ("007,b,16", "007,c,16", 'meters.csv:2: no line at bus "007" has phase c'),
        (METERS.partition("\n")[2], "", "meters.csv:1: there are no rows"),
        ("shop,", "head,", "meters.csv:3: the head's meter has this id too"),
        ("id,bus,", "id,buss,", 'no column bus. Did you mean "buss"?'),
        ("tie,end,sub,abc,80,0.2,0.08,0.2,0.08,,no", "tie,end,sub,abc,80,,,,,,yes", "Name it with --head"),
    ],
)
def test_an_error_names_the_row(tmp_path, old, new, problem):
    with pytest.raises(InputError) as caught:
        imported(tmp_path, LINES.replace(old, new), METERS.replace(old, new))
    assert problem in str(caught.value)


@pytest.mark.parametrize(
    ("options", "problem"), [({"head": "Sub"}, 'mean "sub"'), ({"nominal_voltage_v": 400}, "230")]
)
def test_a_wrong_option_is_refused(tmp_path, options, problem):
    with pytest.raises(InputError, match=problem):
        imported(tmp_path, **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_feeder_file_reads_the_same_after_a_windows_editor_saves_it(tmp_path, encoding):
    feeder, path = imported(tmp_path)[0], tmp_path / "feeder.toml"
    write_feeder(path, feeder)
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", " \r\n").encode(encoding))
    with noted():
        assert read_feeder(path) == feeder
