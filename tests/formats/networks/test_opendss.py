"""What an OpenDSS circuit becomes. Expected values are worked by hand, or are OpenDSS's own solution."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from feederlens.errors import FeederlensWarning, InputError
from feederlens.formats.feeder.reader import read_feeder
from feederlens.formats.feeder.writer import write_feeder
from feederlens.formats.networks.opendss.conversion import convert
from feederlens.network.feeder import Bus, Feeder, Head
from feederlens.network.topology import supplied
from feederlens.powerflow.solver import PowerFlow

opendssdirect = pytest.importorskip("opendssdirect")

STREET = """\
set defaultbasefrequency=50
new circuit.Street basekv=11 r1=0 x1=1e-6 r0=0 x0=1e-6
new transformer.T buses=[sourcebus Sub] conns=[delta wye] kvs=[11 0.4] xhl=1e-6 %loadloss=1e-6
new linecode.Cable nphases=3 r1=0.2 x1=0.08 r0=0.8 x0=0.32 c1=0 c0=0 units=km
new line.Main bus1=sub bus2=Pole linecode=cable length=250 units=m
new load.House phases=1 bus1=pole.2 kv=0.23 kw=6 kvar=2
"""
UNEVEN = "rmatrix=[.11|.02 .22|.03 .05 .33] xmatrix=[.06|.01 .07|.02 .04 .09] cmatrix=[0|0 0|0 0 0]"
SERVICE = "r1=0.1 x1=0.02 r0=0.1 x0=0.02 c1=0 c0=0"


def imported_with_notes(folder: Path, script: str) -> tuple[Feeder, str]:
    """The script's feeder, which must also come back the same from a feeder file, and the warnings."""
    (folder / "master.dss").write_text(script, encoding="utf-8")
    with warnings.catch_warnings(record=True, action="always", category=FeederlensWarning) as caught:
        (feeder,) = convert(folder / "master.dss", folder, print).values()  # spares the start of a process
    write_feeder(folder / "feeder.toml", feeder)
    with warnings.catch_warnings(action="ignore"):
        assert read_feeder(folder / "feeder.toml") == feeder
    return feeder, "\n".join(str(each.message) for each in caught)


def imported(folder: Path, script: str) -> Feeder:
    feeder, notes = imported_with_notes(folder, script)
    assert not notes
    return feeder


def reference(script: str):
    engine = opendssdirect.NewContext()
    engine.Text.Commands(f"{script}\nbatchedit load..* vminpu=0.3 vmaxpu=2\nset tolerance=1e-10 maxiter=99")
    return engine


def test_a_street_keeps_its_ids_and_takes_its_impedance_from_the_sequence_values(tmp_path):
    feeder = imported(tmp_path, STREET)
    (line,), (meter,) = feeder.lines, feeder.meters
    assert (feeder.name, feeder.head, feeder.nominal_voltage_v) == ("street", Head("sub", "head"), 230.94)
    assert (line.id, line.from_bus, line.to_bus, line.phases) == ("main", "sub", "pole", "abc")
    assert (line.length_m, line.cable, line.origin, line.x_over_r) == (250, "cable", "given", None)
    assert np.allclose(line.impedance_ohm, (0.05 + 0.02j) * (1 + np.eye(3)), rtol=1e-9, atol=0)
    assert (meter.id, meter.bus, meter.phases) == ("house", "pole", "b")
    assert (meter.load_w, meter.load_var, meter.shape) == (6000, 2000, None)


@pytest.mark.parametrize(
    "more",
    [
        pytest.param(f"new line.x pole.2.3.1 end {UNEVEN}\nnew load.x 3 end 0.4 20", id="renumbered"),
        pytest.param(f"new line.x end.3.1.2 pole {UNEVEN}\nnew load.x 1 end.1 0.23 9", id="reversed"),
        pytest.param(
            "new line.x pole.3.1 end.1.2 phases=2 rmatrix=[.1|.03 .2] xmatrix=[.05|.02 .06]\n"
            "new load.x 2 end.1.2 0.4 12",
            id="two phases",
        ),
        pytest.param(f"new line.x pole sub {UNEVEN}\nnew load.x 1 pole.1 0.23 9", id="loop"),
        pytest.param(
            f"new line.x pole sub {UNEVEN}\nopen line.x 2 2\nnew load.x 1 pole.1 .23 9", id="open phase"
        ),
        pytest.param(f"new line.x pole sub {UNEVEN}\nopen line.x 1\nclose line.x 1", id="closed again"),
        pytest.param("new line.x pole end switch=yes\nnew load.x 1 end.1 0.23 9", id="switch"),
        pytest.param(
            "edit linecode.cable basefreq=60\nline.main.linecode=cable length=.3 units=km", id="60 Hz"
        ),
        pytest.param("new reactor.r pole end r=.01 x=.05\nnew load.x 1 end.1 0.23 9", id="series reactor"),
        pytest.param(
            f"new line.x pole sub {UNEVEN}\nnew swtcontrol.s switchedobj=line.x\n~ action=open",
            id="swtcontrol",
        ),
        pytest.param(
            f"new line.x pole sub {UNEVEN}\nnew swtcontrol.s line.x normal=open state=closed",
            id="closed by it",
        ),
        pytest.param("new load.x 1 pole.3 0.23 5 conn=delta", id="delta to earth"),
        pytest.param(
            "new line.x pole.1.0 end.1.0 phases=2 rmatrix=[.2|.05 .3] xmatrix=[.3|.2 .3]\n"
            "new load.x 1 end.1 0.23 9",
            id="neutral earthed at both ends",
        ),
        pytest.param(
            "new wiredata.w rac=0.5 runits=km gmrac=4 gmrunits=mm diam=10 radunits=mm\n"
            "new linegeometry.g nconds=4 nphases=3 reduce=yes\n"
            + "".join(f"~ cond={n} wire=w x={0.3 * n} h=8 units=m\n" for n in (1, 2, 3, 4))
            + "set earthmodel=carson\n"
            "new line.x pole end geometry=g length=200 units=m\nnew load.x 1 end.1 0.23 9",
            id="geometry",
        ),
    ],
)
def test_voltages_are_those_of_opendss(tmp_path, more):
    feeder, _ = imported_with_notes(tmp_path, STREET + more)
    power_va = [[complex(m.load_w, m.load_var) / len(m.phases) for m, _ in feeder.connections]]
    head_v = np.full((1, 3), 400 / np.sqrt(3))
    volts = np.abs(PowerFlow.of(feeder).phasors(np.array(power_va), head_v))[0]

    engine = reference(STREET + more)
    engine.Solution.Solve()
    engine.Circuit.SetActiveBus("sub")
    at_head = np.array(engine.Bus.Voltages()).view(complex)
    expected = {
        (load.Name(), "abc"[np.abs(at_head - v).argmin()]): abs(v)
        for load in engine.Loads
        for v in np.array(engine.CktElement.Voltages()).view(complex)[: load.Phases()]
    }
    found = {(meter.id, phase): v for (meter, phase), v in zip(feeder.connections, volts, strict=True)}
    assert found == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize(("source", "nominal_v"), [("basekv=0.4", 230.94), ("phases=1 basekv=0.23", 230)])
def test_without_a_transformer_the_head_is_the_source_bus(tmp_path, source, nominal_v):
    script = f"new circuit.c bus1=start {source} mvasc3=5 mvasc1=5\n"
    script += f"new line.l start end {SERVICE}\nnew load.l 1 end.1"
    feeder = imported(tmp_path, script)
    assert (feeder.head.bus, feeder.nominal_voltage_v) == ("start", nominal_v)


def test_a_phase_that_the_source_lacks_stays_dead(tmp_path):
    script = f"new circuit.c phases=1 basekv=0.23\nnew line.l sourcebus end {SERVICE}\nnew load.l bus1=end"
    feeder, _ = imported_with_notes(tmp_path, script)
    assert supplied(feeder).tolist() == [True, False, False]


def test_the_low_side_may_be_the_first_winding(tmp_path):
    feeder = imported(
        tmp_path, STREET + "edit transformer.t buses=[sub sourcebus] conns=[wye delta] kvs=[.4 11]"
    )
    assert (feeder.head.bus, feeder.nominal_voltage_v) == ("sub", 230.94)


@pytest.mark.parametrize(
    ("line", "length_m"),
    [
        ("linecode=cable length=0.03", 30),
        ("linecode=cable length=7 units=Metres", 7),
        ("linecode=cable length=100 units=ft", 30.48),
        (SERVICE, None),
    ],
)
def test_a_length_is_kept_where_its_unit_is_known(tmp_path, line, length_m):
    assert imported(tmp_path, STREET + f"new line.x pole end {line}").lines[1].length_m == length_m


@pytest.mark.parametrize("cut", ["open line.x 1", "open line.x term=2", "disable line.x", "~ enabled=no"])
def test_a_customer_behind_an_open_line_is_kept_but_cut_off(tmp_path, cut):
    more = f"new load.far 1 end.3\nnew line.x pole end {SERVICE}\n{cut}"
    feeder, notes = imported_with_notes(tmp_path, STREET + more)
    assert [line.id for line in feeder.lines] == ["main"]
    assert feeder.buses == (Bus("end", phases="c"),)
    assert 'cut off from the head: "far"' in notes
    assert 'x"' in notes


def test_a_dead_node_is_not_taken_for_the_live_phase_of_its_number(tmp_path):
    more = f"""\
        new line.x pole.1 end.2 phases=1 {SERVICE}
        new line.y end.1 far.1 phases=1 {SERVICE}
        new load.live 1 end.2
        new load.dead 1 far.1"""
    feeder, _ = imported_with_notes(tmp_path, STREET + more)
    assert [line.id for line in feeder.lines] == ["main", "x", "y"]
    assert supplied(feeder).tolist() == [True, True, False]


def test_a_load_called_head_gives_way_to_the_heads_meter(tmp_path):
    feeder, notes = imported_with_notes(tmp_path, STREET + "new load.Head 1 pole\nnew load.head-load 1 pole")
    assert [meter.id for meter in feeder.meters] == ["house", "head-load-load", "head-load"]
    assert 'Load "head" is meter "head-load-load"' in notes


@pytest.mark.parametrize(
    ("more", "rating_a", "rating_va"),
    [
        ("", None, None),
        ("line.main.normamps=400\nedit transformer.t kvas=[1000 1000]", 400, 1e6),
        (
            "edit linecode.cable normamps=185\nline.main.linecode=cable\nedit transformer.t kva=315",
            185,
            315e3,
        ),
    ],
)
def test_ratings_are_kept_unless_they_are_the_engines_defaults(tmp_path, more, rating_a, rating_va):
    feeder = imported(tmp_path, STREET + more)
    assert (feeder.lines[0].rating_a, feeder.head.rating_va) == (rating_a, rating_va)


@pytest.mark.parametrize(
    "made",
    [
        "pvsystem.house phases=1 bus1=pole.1 kv=.23 pmpp=7 kva=5 yearly=s",
        "pvsystem.house bus1=pole kv=.4 pmpp=9 kva=9 pf=-.9 irradiance=.9 effcurve=e yearly=s",
        "pvsystem.house phases=1 bus1=pole.1 kv=.23 pmpp=4 kva=5 kvar=1",
        "generator.house bus1=pole kv=.4 kw=9 pf=.9 yearly=s",
        "generator.house bus1=pole kv=.4 kw=9 pf=.9 yearly=actual",
        "generator.house phases=1 bus1=pole.3 kv=.23 kw=3 kvar=-1",
    ],
)
def test_generation_is_a_meter_that_exports_what_it_does_in_opendss(tmp_path, made):
    script = f"""{STREET}new loadshape.s npts=5 minterval=30 mult=[0 .1 .5 1 .3]
        new loadshape.actual npts=5 minterval=30 mult=[0 1 5 8 3] useactual=yes
        new xycurve.e npts=2 xarray=[0 1] yarray=[.8 .97]
        new {made} vminpu=.5 vmaxpu=2"""
    feeder, notes = imported_with_notes(tmp_path, script)
    name, meter, (shape,) = made.split()[0], feeder.meters[1], feeder.shapes
    assert (meter.id, meter.shape) == (f"house-{name.partition('.')[0]}", shape.id)
    assert f'behind a customer\'s: "{name}"' in notes

    engine = reference(script + "\nset mode=yearly number=1 stepsize=30m")
    for active, reactive in zip(shape.active, shape.reactive or shape.active, strict=True):
        engine.Solution.Solve()
        engine.Circuit.SetActiveElement(name)
        drawn = 1e3 * np.array(engine.CktElement.TotalPowers())
        assert [meter.load_w * active, meter.load_var * reactive] == pytest.approx(drawn, abs=0.1)


def test_coordinates_go_to_the_buses(tmp_path):
    (tmp_path / "xy.csv").write_text("SUB, 1.5, -2\nnowhere, 0, 0\n")
    feeder = imported(tmp_path, STREET + "buscoords xy.csv\nsetbusxy bus=pole x=3 y=4")
    assert feeder.buses == (Bus("sub", 1.5, -2), Bus("pole", 3, 4))


@pytest.mark.parametrize(
    ("shape", "load"),
    [
        ("minterval=30 mult=[1 .5 .2 -1]", "yearly=s"),
        ("interval=.5 mult=[1 .5 .2 -1] qmult=[.1 .2 .3 .4]", "daily=s"),
        ("sinterval=1800 mult=[1 2 4 3] action=normalize", "yearly=s\nset loadmult=1.5"),
        ("minterval=30 mult=[1 5 2 -7] useactual=yes", "yearly=s"),
        ("minterval=30 mult=[1 5 2 -7] useactual=yes", "pf=0.9 yearly=s"),
        ("minterval=30 mult=[1 5 2 -7] useactual=yes", "yearly=s pf=-0.8\nset loadmult=2"),
        ("minterval=30 mult=[1 5 2 -7] useactual=yes", "yearly=s kw=3 kvar=1"),
        ("minterval=30 mult=[1 5 2 3] qmult=[1 -2 .5 1] useactual=yes", "yearly=s"),
        ("interval=0 hour=[0 1 1.5 4] mult=[.2 1 .4 .9] qmult=[1 0 1 .5]", "yearly=s"),
        ("interval=0 hour=[.5 1 2.5 4] mult=[.2 1 .4 .9] qmult=[1 2 3 4] interpolation=edge", "yearly=s"),
    ],
)
def test_load_times_shape_is_the_power_that_opendss_draws_at_each_step(tmp_path, shape, load):
    script = f"{STREET}new loadshape.unused 1 1 [1]\nnew loadshape.S npts=4 {shape}\nedit load.house {load}"
    feeder = imported(tmp_path, script)
    (meter,), (found,) = feeder.meters, feeder.shapes
    assert (meter.shape, found.id, found.step_s) == ("s", "s", 1800)

    engine = reference(script + "\nset mode=yearly number=1 stepsize=30m")
    for active, reactive in zip(found.active, found.reactive or found.active, strict=True):
        engine.Solution.Solve()
        engine.Circuit.SetActiveElement("load.house")
        drawn = 1e3 * np.array(engine.CktElement.Powers()[:2])
        assert [meter.load_w * active, meter.load_var * reactive] == pytest.approx(drawn, abs=0.01)


@pytest.mark.parametrize(
    ("more", "shape"),
    [
        ("yearly=y daily=d", "y"),
        ("yearly=y daily=d\nsolve mode=daily", "d"),
        ("duty=d", "d"),
        ("yearly=y status=fixed", None),
    ],
)
def test_a_load_follows_the_shape_of_the_scripts_mode(tmp_path, more, shape):
    script = f"{STREET}new loadshape.y 1 1 [1]\nnew loadshape.d 1 1 [2]\nedit load.house {more}"
    assert imported(tmp_path, script).meters[0].shape == shape


@pytest.mark.parametrize(
    ("more", "note"),
    [
        ("new pvsystem.roof phases=1 bus1=pole.1 kv=.23 pmpp=4", '"pvsystem.roof"'),
        ("new transformer.u buses=[sourcebus far] kvs=[11 .4]\nnew line.x far end", 'no customers: "line.x"'),
        ("new tshape.t npts=1\nnew pvsystem.p bus1=pole tdaily=t", 'a power: "pvsystem.p.tdaily"'),
        ("new storage.s bus1=pole", 'voltages will differ: "storage.s"'),
        ("new transformer.u buses=[pole far] kvs=[.4 .4]", 'voltages will differ: "transformer.u"'),
        ("new load.d bus1=pole conn=delta", 'to the neutral: "d"'),
        ("new load.o 1 pole.1\nopen load.o 1", 'opens: "load.o"'),
        ("new capacitor.c bus1=pole kv=.4 kvar=10", '"capacitor.c"'),
        ("new regcontrol.r transformer=t\nnew fuse.f line.main", '"regcontrol.r", "fuse.f"'),
        ("new load.z 1 pole.1 model=2", 'as constant power: "z"'),
        ("new load.off 1 pole.1 enabled=no", 'disables: "load.off"'),
        ("new load.factory bus1=sourcebus kv=11 conn=delta", 'high side: "load.factory"'),
        ("new line.x pole end r1=.5 x1=.1 r0=.5 x0=.1 c1=900 c0=900", "capacitance"),
        ("new line.x pole end linecode=cable basefreq=60", "50 Hz, so OpenDSS rescaled"),
        ("open line.main 1 1", 'open phases of 1 line: "main"'),
        ("edit transformer.t kvs=[11 3.3]", "3.3 kV, which is not low voltage"),
        ("new line.x pole end length=0.1", 'default resistance stands in for that of 1 line: "x"'),
        ("new line.x pole end linecode=cable length=40", 'more than 5 ohms: "x"'),
        ("set year=5", "growth"),
        ("set loadmutl=2", 'Did you mean "loadmult"?'),
    ],
)
def test_what_is_left_out_is_named(tmp_path, more, note):
    assert note in imported_with_notes(tmp_path, STREET + more)[1]


@pytest.mark.parametrize(
    ("more", "problem"),
    [
        ("new transformer.u buses=[sourcebus pole] kvs=[11 .4]", ':7: transformer "u": it supplies the same'),
        ("new vsource.v bus1=pole basekv=.4", ':3: transformer "t": both of its sides'),
        ("edit transformer.t phases=1 windings=3 buses=[sourcebus sub.1.0 sub.0.2]", "Split-phase"),
        ("edit transformer.t conns=[delta delta]", ':3: transformer "t": its low side is in delta'),
        ("edit transformer.t buses=[sourcebus sub.1.2.3.4]", "node 4, is not earthed"),
        ("edit transformer.t buses=[sourcebus sub.1.3.2]", "not at 0°"),
        ("edit transformer.t buses=[elsewhere sub]", "neither of its sides"),
        ("edit transformer.t kvs=[.4 11]", "source is on its low side"),
        ("open transformer.t 2", "it is open"),
        ("edit vsource.source frequency=60", "no voltage"),
        ("new load.d 1 pole.1.4", 'load "d": it returns to node 4'),
        ("new load.d 1 pole.4", 'load "d": the nodes of "pole.4"'),
        ("new load.d 3 pole\nopen load.d 1 2", 'load "d": some of its phases are open'),
        ("new capacitor.c bus1=pole bus2=far", 'capacitor "c": it is in series'),
        ("new reactor.n phases=1 bus1=pole.1 bus2=pole.0", 'reactor "n": a feeder has no impedance from'),
        ("new autotrans.a", 'autotrans "a": a feeder cannot hold'),
        ("new line.x pole.1.2 end.1.0 phases=2", 'line "x": a conductor joins a phase to node 0'),
        ("new line.x pole.1 sub.2 phases=1", "it joins phase"),
        ("new line.x pole.1 end.1 phases=1\nnew line.y pole.1 end.2 phases=1", "second node"),
        ("new line.x pole.1 pole.1 phases=1", "both ends"),
        ("new line.x pole end r1=-1 r0=-1", "resistance is negative"),
        ("new line.x pole end linecode=cable length=0", "master.dss:7: "),
        ("new fuse.s line.main\n~ action=open", ':8: fuse "s" opens a switch'),
        ("new swtcontrol.s switchedobj=line.mian state=open", ':7: swtcontrol "s": it opens "line.mian"'),
        ("set cktmodel=positive", "positive-sequence"),
        ("remove line.main", "remove reworks the circuit"),
        ("new loadshape.s\nedit load.house daily=s", 'loadshape "s": it has no values'),
        ("new loadshape.s 2 0 [1 2] hour=[2 1]\nedit load.house daily=s", "rising"),
        ("new load.x 1 pole.1 pf=2", "power factor"),
        ("disable load.house", "no loads"),
        ("disable transformer.t", "no load is joined to the head"),
    ],
)
def test_what_a_feeder_cannot_hold_is_refused(tmp_path, more, problem):
    with pytest.raises(InputError) as caught:
        imported(tmp_path, STREET + more)
    assert problem in str(caught.value)
