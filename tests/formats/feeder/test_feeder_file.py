from dataclasses import replace
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from feederlens.errors import FeederlensWarning, InputError
from feederlens.formats.feeder.reader import read_feeder
from feederlens.formats.feeder.writer import feeder_document, write_feeder
from feederlens.network.customers import Shape
from feederlens.network.feeder import Bus, Feeder, Head, Meter
from feederlens.network.lines import Line

STORED = Path(__file__).with_name("format-1.toml")
TEXT = STORED.read_text(encoding="utf-8")
MAIN = Line(
    "main",
    "substation",
    "pole",
    "ca",
    impedance_ohm=((0.04 + 0.02j, 0.01), (0.01, 0.05 + 0.03j)),
    sigma_ohm=((0.002 + 0.004j, 0.001), (0.001, 0.003 + 0.005j)),
    origin="learnt",
    x_assumed=True,
    length_m=205.0,
    cable="4c-240",
    x_over_r=0.4,
    merged=("main-1", "main-2"),
)
ELM = Feeder(
    "elm-street",
    230.0,
    Head("substation", "transformer", 0.2),
    (MAIN, Line("service", "7", "pole", "a", ((0.1,),))),
    (
        Meter("house-7", "7", "a", 0.5, 0.9, 63.0, 16.0, 1500.0, 300.0, "evening"),
        Meter("lamp", "pole", "c", 1.0),
    ),
    (Bus("pole", 12.5, -3.0, "abc"),),
    (Shape("evening", 1800.0, (0.5, 1.0), (0.25, 1.0)),),
    ("One sign.", "Another."),
)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content):
        Path("f.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_feeder("f.toml")

    return read


@pytest.mark.filterwarnings("error")
def test_a_stored_file_of_format_1_loads():
    assert read_feeder(STORED) == ELM


@pytest.mark.parametrize(
    "odd", ["007", 'a "b" \\c', "x/y #1", "Ünï 電", "two\nrows", "[[line]]", "=1+1", "\x7f"]
)
def test_a_written_feeder_reads_back_with_odd_ids(tmp_path, odd):
    lines = (replace(MAIN, id=odd, merged=(odd,), cable=odd), ELM.lines[1])
    shapes = (Shape("evening", 60.0, tuple(-at / 7e5 for at in range(50))),)
    meters = (ELM.meters[0], Meter(odd, "pole", "c"))
    feeder = replace(ELM, name=odd, lines=lines, meters=meters, shapes=shapes)
    write_feeder(tmp_path / "f.toml", feeder)
    assert read_feeder(tmp_path / "f.toml") == feeder


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_any_unicode_and_line_end_reads_alike(read, encoding, line_end):
    assert read(TEXT.replace("\n", line_end).encode(encoding)) == ELM


def test_one_word_in_windows_1252_leaves_the_rest_as_utf_8(read):
    content = TEXT.replace("elm-street", "Müller").encode().replace(b"lamp", b"caf\xe9")
    with pytest.warns(FeederlensWarning, match="f.toml:48 is not UTF-8"):
        feeder = read(content)
    assert (feeder.name, feeder.meters[1].id) == ("Müller", "café")


def test_every_problem_is_listed_at_once_with_its_row(read):
    rows = [
        "format = 2\nnominal_voltage_v = 0",
        '[head]\nbus = "sub"\nvoltage_accuracy_pct = 60',  # row 3
        '[[line]]\nid = "1"\nfrom = "sub"\nto = "pole"\nphases = "ab"',  # 6
        "r_ohm = [[1]]\nx_ohm = [[1, 0], [1, 1]]",
        '[[line]]\nid = "1"\nfrom = "x"\nto = "x"\nphases = "an"\nr_ohm = "big"\norigin = "guess"',  # 13
        '[[line]]\nid = "3"\nfrom = true\nphases = "a"\nr_ohm = -1\nx_ohm = [[nan]]\nlength_m = -5',  # 20
        "merged = 3\nr_sigma_ohm = 1\nx_sigma_ohm = -1",
        '[[meter]]\nid = "head"\nbus = "poll"\nphases = "a"\nshape = "dya"\nmax_import_a = "63"',  # 30
        '[[meter]]\nid = "m"\nbus = "pole"\nphases = "c"',  # 36
        '[[shape]]\nid = "day"\nstep_s = 60\nactive = [1, 2]\nreactive = [1]',  # 40
        '[[shape]]\nid = "night"\nstep_s = 60\nactive = [1, inf]',  # 45
    ]
    with pytest.raises(InputError) as raised:
        read("\n".join(rows))
    opening, *problems = str(raised.value).split("\n  f.toml")
    assert opening == "f.toml has 25 problems:"
    assert set(problems) == {
        ": format 2 needs a newer feederlens: this one reads up to 1.",
        ": nominal_voltage_v must be above 0, not 0.",
        ":3: head: voltage_accuracy_pct must be at most 50, not 60.",
        ':6: line "1": r_ohm is 1×1, but phases "ab" needs 2×2.',
        ':6: line "1": x_ohm is not symmetric. Give the whole matrix, not one triangle.',
        ':13: line "1": the id is repeated: an earlier line has it too.',
        ':13: line "1": both ends are on bus "x".',
        ':13: line "1": phases must be some of a, b and c, each once, not "an".',
        ':13: line "1": r_ohm must be a list of rows, such as [[0.04]], not "big".',
        ':13: line "1": give both r_ohm and x_ohm, or neither.',
        ':13: line "1": origin must be "given" or "learnt" or "assumed", not "guess".',
        ':20: line "3": from must be some text in quotes, not True.',
        ':20: line "3": to is missing.',
        ':20: line "3": r_ohm has a negative value on its diagonal.',
        ':20: line "3": x_ohm must hold only numbers, not nan.',
        ':20: line "3": x_sigma_ohm has a negative value on its diagonal.',
        ':20: line "3": length_m must be at least 0, not -5.',
        ':20: line "3": merged must be a list of texts in quotes, not 3.',
        ':30: meter "head": the head\'s meter has this id too.',
        ':30: meter "head": bus "poll" is on no line. Did you mean "pole"?',
        ':30: meter "head": there is no shape "dya". Did you mean "day"?',
        ':30: meter "head": max_import_a must be a number, not "63".',
        ':36: meter "m": no line at bus "pole" has phase c.',
        ':40: shape "day": active has 2 values, but reactive has 1.',
        ':45: shape "night": active must hold only numbers, but value 2 is inf.',
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", r"(?s)format is missing.*no \[head\].*nominal_voltage_v is missing.*no \[\[meter\]\]"),
        ("format = 1\nname =\u00a0'a'", r"f.toml:2: this is not valid TOML.*name =\\u00a0"),
        ("[meter]\nid = 1", r"head each with \[\[meter\]\]"),
        ("name = 0x" + "f" * 5000, "not valid TOML"),
        ("name = " + "[" * 5000, "not valid TOML"),
        (b"\x89PNG\0\0\0\0", "not a text file"),
    ],
    ids=["empty", "invisible", "one table", "vast", "deep", "binary"],
)
def test_a_file_that_is_no_feeder_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_misspelt_key_is_named_in_a_warning(read):
    with pytest.warns(FeederlensWarning, match='f.toml:35: .*"max_export".*Did you mean "max_export_a"'):
        assert read(TEXT.replace("max_export_a", "max_export")).meters[0].max_export_a is None


WORDS = st.sampled_from(["", "a", "ca", "abc", "pole", "substation", "evening", "assumed"])
VALUES = st.recursive(
    WORDS | st.text(max_size=3) | st.integers() | st.floats() | st.booleans() | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["id", "bus"]), inner),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::feederlens.errors.FeederlensWarning")
@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(st.data())
def test_any_document_gives_a_feeder_that_can_be_saved_or_an_input_error(tmp_path_factory, data):
    document = feeder_document(ELM)
    tables = [
        document,
        document["head"],
        *(t for k in ("line", "meter", "bus", "shape") for t in document[k]),
    ]
    places = [(table, key) for table in tables for key in table]
    for at in data.draw(st.sets(st.integers(0, len(places) - 1), min_size=1, max_size=3)):
        table, key = places[at]
        table[key] = data.draw(st.none() | VALUES)
        if table[key] is None:
            del table[key]
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(tomli_w.dumps(document), encoding="utf-8")
    try:
        feeder = read_feeder(path)
    except InputError:
        return
    write_feeder(path, feeder)
    assert read_feeder(path).meters == feeder.meters
