"""How an OpenDSS script is run: as people write and save it, and without its side effects."""

import sys
import tempfile
from pathlib import Path

import pytest

from feederlens.errors import FeederlensError, FeederlensWarning, InputError
from feederlens.formats.networks.opendss import import_opendss
from feederlens.formats.networks.opendss.conversion import convert
from feederlens.network.feeder import Feeder

opendssdirect = pytest.importorskip("opendssdirect")

LANE = """\
clear
new circuit.lane basekv=0.4
new line.main bus1=sourcebus bus2=pole r1=0.1 x1=0.02 r0=0.1 x0=0.02 c1=0 c0=0
new load.house phases=1 bus1=pole.1 kv=0.23 kw=2
new loadshape.day npts=2 interval=12 mult=[1 2]
"""


def saved(path: Path, text: str, encoding: str = "utf-8") -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def converted(master: Path) -> Feeder:
    """As `import_opendss`, without the start of a process."""
    with tempfile.TemporaryDirectory() as scratch:
        (feeder,) = convert(master, Path(scratch), print).values()
    return feeder


def problems(master: Path) -> list[str]:
    with pytest.raises(InputError) as caught:
        converted(master)
    return [row.strip().replace(f"{master.parent}/", "") for row in str(caught.value).split("\n")[1:]]


@pytest.mark.filterwarnings("ignore::feederlens.errors.FeederlensWarning")
@pytest.mark.parametrize(
    "rows",
    [
        "solve\nshow voltages\nexport voltages {out}/v.csv\nplot profile\ndump\nsummary",
        "solve\nsh v\nexp voltages {out}/v.csv\nsa circuit dir={out}/saved",
        "doscmd touch {out}/ran\nset editor=touch\nfileedit {out}/edited",
        "set datapath={out}/results\nset recorder=yes log=yes querylog=yes tracecontrol=yes\nsolve",
        "new energymeter.m line.main\nset demand=true diverbose=true\nsolve mode=yearly number=100000000",
        "new monitor.m line.main\nsolve\n~ action=save\nexport monitors m",
        "cd {out}\nedit loadshape.day action=dblsave",
        "cd {out}\nedit loadshape.day act=s",
        "cd {out}\nedit loadshape.day dblfile=day.dbl dblsave",
        "cd {out}\nloadshape.day.action=sngsave\n~ a=d\nbatchedit loadshape..* action=d",
        "cd {out}\nvar @how=dblsave\nedit loadshape.day action=@how",
        "cd {out}\nnew tshape.t npts=1 temp=[1] action=dblsave",
        "cd {out}\nnew generator.g bus1=pole debugtrace=yes usermodel=absent.so\nsolve",
        "cd {out}\nnew generator.g bus1=pole userdata=x absent.so x 0 yes\nsolve",
        "cd {out}\nnew pvsystem.p bus1=pole deb=yes userm=absent.so\nbatchedit pvsystem..* debug=y\nsolve",
    ],
)
def test_a_script_writes_nothing_and_starts_nothing(tmp_path, monkeypatch, rows):
    saved(tmp_path / "model/inner.dss", rows.format(out=tmp_path))
    master = saved(tmp_path / "model/master.dss", LANE + "comp inner.dss")
    (tmp_path / "day.dbl").write_bytes(bytes(16))
    monkeypatch.chdir(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert converted(master).meters[0].load_w == 2000
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")} == before


def test_the_callers_circuit_and_working_folder_stay_as_they_were(tmp_path, monkeypatch):
    opendssdirect.Text.Commands("clear\nnew circuit.mine")
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "model/master.dss", f"set defaultbasefrequency=50\n{LANE}solve\nexport voltages")
    assert import_opendss("model/master.dss").name == "lane"
    assert Path.cwd() == tmp_path
    assert opendssdirect.Circuit.Name() == "mine"
    assert [path.name for path in tmp_path.rglob("*")] == ["model", "master.dss"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_are_found_and_read(tmp_path, encoding):
    saved(tmp_path / "My Parts/Day.CSV", "hour,kw\r\n1,0.25\r\n2,0.75\r\n\r\n", encoding)
    saved(
        tmp_path / "My Parts/Loads.DSS",
        "New Loadshape.S npts=2 mult=(File=day.csv col=2 header=yes)\r\nNew Load.ÅSA 1 pole.2 daily=S\r\n",
        encoding,
    )
    master = saved(tmp_path / "master.dss", LANE + 'Redirect ".\\my parts\\loads"\r\n', encoding)
    feeder = import_opendss(master)
    assert (feeder.meters[1].id, feeder.shapes[0].active) == ("åsa", (0.25, 0.75))


@pytest.mark.parametrize(("command", "load_w"), [("redirect", 3000), ("compile", 4000)])
def test_only_compile_stays_in_the_other_files_folder(tmp_path, command, load_w):
    saved(tmp_path / "inner/lane.dss", LANE)
    saved(tmp_path / "power.dss", "load.house.kw=3")
    saved(tmp_path / "inner/power.dss", "load.house.kw=4")
    master = saved(tmp_path / "master.dss", f"{command} inner/lane.dss\nredirect power.dss")
    assert converted(master).meters[0].load_w == load_w


@pytest.mark.parametrize(
    "rows",
    [
        "Edit Load.HOUSE kW = 6 ! kw=1",
        "ed object=load.house, kw=(2 3 *)// kw=1",
        "edit load.house kv=0.23 6",
        "select load.house\nmore kw=6",
        "load.house.kw=6\n/* off\nload.house.kw=1\n*/",
        "load.house.kw=6\nnew monitor.m line.main\n~ mode=1",
        "var @power=(2 3 *)\nedit load.house kw=@power",
        "batchedit load.^h\\D+ kw=6",
        "select load.house\n~kw=6",
        "set loadmult=3",
        "new load.gone 1 pole\n" + LANE.replace("kw=2", "kw=6"),
    ],
)
def test_each_way_of_writing_a_statement_means_the_same(tmp_path, rows):
    feeder = converted(saved(tmp_path / "master.dss", LANE + rows))
    assert [meter.load_w for meter in feeder.meters] == [6000]


def test_every_problem_is_listed_with_its_file_and_row(tmp_path):
    saved(tmp_path / "lines.dss", "\nnew line.x pole end linecode=absent\nnew line.y pole far lenght=3")
    rows = """\
        redirect lines.dss
        nwe load.x
        open line.mian 1
        load.house.kw=much
        new load.house
        redirect line.dss"""
    expected = [
        ("lines.dss:2: ", "absent"),
        ("lines.dss:3: ", 'Did you mean "length"?'),
        ("master.dss:7: ", 'Did you mean "new"?'),
        ("master.dss:8: ", 'Did you mean "line.main"?'),
        ("master.dss:9: ", "much"),
        ("master.dss:10: ", "defined already, at master.dss:4"),
        ("master.dss:11: ", 'Did you mean "lines.dss"?'),
    ]
    found = problems(saved(tmp_path / "master.dss", LANE + rows))
    for problem, (place, text) in zip(found, expected, strict=True):
        assert problem.startswith(place)
        assert text in problem


@pytest.mark.parametrize(
    ("script", "problem"),
    [
        ("", "no `new circuit`"),
        ("new line.a x y\nnew line.b y z", "master.dss:1: there is no circuit yet"),
        (LANE + "redirect master.dss", "leads back to itself"),
        (LANE + "redirect codes.dss\nnew line.x pole end linecode=c", 'no "codes.dss"'),
        (LANE + "new loadshape.s npts=2 mult=(file=s.csv)", 'master.dss:6: there is no "s.csv"'),
        (LANE + 'edit load.house daily="" kw=5', "daily is empty"),
        (LANE + "edit line.main r1=0,5 x1=0.1", "r1=0,5 would be read as two values"),
        (LANE + "edit line.main units=yards", 'not "yards"'),
        (LANE + "edit load.house bus1=pole.b", 'not "pole.b"'),
        (LANE + "redirect", "needs a name"),
        (LANE + "redirect .", "cannot be read"),
    ],
)
def test_one_cause_is_one_problem(tmp_path, script, problem):
    (found,) = problems(saved(tmp_path / "master.dss", script))
    assert problem in found


def test_decimal_commas_in_a_data_file_are_not_taken_for_columns(tmp_path):
    saved(tmp_path / "day.csv", "0,5\n1,25\n")
    (found,) = problems(saved(tmp_path / "master.dss", LANE + "edit loadshape.day mult=(file=day.csv)"))
    assert '"day.csv" holds "0,5"' in found


def test_a_script_that_crashes_the_engine_is_bad_input(tmp_path):
    master = saved(tmp_path / "master.dss", LANE + "new linespacing.s\nnew line.x pole end spacing=s")
    with pytest.raises(InputError, match=r"has 1 problem:\n.*master\.dss.*OpenDSS"):
        import_opendss(master)


def test_a_skipped_program_is_named(tmp_path):
    with pytest.warns(FeederlensWarning, match=r"master\.dss:6: DOScmd was not run"):
        import_opendss(saved(tmp_path / "master.dss", LANE + "DOScmd make-loads"))


def test_a_missing_master_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        import_opendss(tmp_path / "absent.dss")


def test_without_the_extra_the_error_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(FeederlensError, match=r'pip install "\.\[opendss\]"'):
        import_opendss(saved(tmp_path / "master.dss", LANE))
