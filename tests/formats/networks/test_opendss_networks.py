"""Four-wire lines and files with several transformers, against OpenDSS's own solution."""

import re
import warnings

import numpy as np
import opendssdirect
import pytest

from feederlens import WhatIf
from feederlens.errors import FeederlensWarning, InputError
from feederlens.formats.networks.opendss import import_opendss
from feederlens.formats.networks.opendss.conversion import convert
from feederlens.network.reduction import reduce

STIFF = "conns=[delta wye] kvs=[11 0.4] xhl=1e-5 %loadloss=1e-5"
START = """\
set defaultbasefrequency=50
new circuit.town basekv=11 r1=0 x1=1e-6 r0=0 x0=1e-6
new wiredata.w rac=0.4 runits=km gmrac=4 gmrunits=mm diam=10 radunits=mm normamps=200
new wiredata.n rac=0.6 runits=km gmrac=3 gmrunits=mm diam=8 radunits=mm
new linegeometry.arm nconds=4 nphases=3 reduce=no
~ cond=1 wire=w x=0 h=8 units=m
~ cond=2 wire=w x=0.3 h=8 units=m
~ cond=3 wire=w x=0.7 h=8 units=m
~ cond=4 wire=n x=1.1 h=8 units=m
new linecode.drop nphases=2 rmatrix=[1.2|.05 1.3] xmatrix=[.8|.7 .8] cmatrix=[0|0 0] units=km
"""
POLES = 9


def lane(star="sub.1.2.3.0", each_pole="", each_house=""):
    """Poles with a house each, whose service has its phase on node 1 and its neutral on node 2."""
    rows = [START, f"new transformer.t buses=[sourcebus {star}] {STIFF}"]
    for n in range(1, POLES + 1):
        before = f"p{n - 1}.1.2.3.4" if n > 1 else star
        rows += [
            f"new line.m{n} {before} p{n}.1.2.3.4 geometry=arm length=40 units=m",
            f"new line.s{n} p{n}.{n % 3 + 1}.4 h{n}.1.2 linecode=drop length=25 units=m",
            f"new load.h{n} 1 h{n}.1.2 kv=.23 kw={(4, 1, -2)[n % 3] + n / 4} kvar={n / 9}",
            each_pole.format(n=n),
            each_house.format(n=n),
        ]
    return "\n".join([*rows, "new load.shop 3 p5.1.2.3.4 kv=.4 kw=9 kvar=3", ""])


def converted(folder, script, head=None):
    (folder / "master.dss").write_text(script)
    with warnings.catch_warnings(record=True, action="always", category=FeederlensWarning) as caught:
        feeders = convert(folder / "master.dss", folder, lambda place: None, head)
    return feeders, "\n".join(str(each.message) for each in caught)


def error_and_drop_v(script, feeder):
    """The largest error from phase to neutral under the script's loads, and the largest drop."""
    engine = opendssdirect.NewContext()
    engine.Text.Commands(
        f"{script}\nbatchedit load..* vminpu=.3 vmaxpu=2\nset tolerance=1e-7 maxiter=99\nsolve"
    )
    assert engine.Solution.Converged()
    expected = []
    for meter in feeder.meters:
        engine.Circuit.SetActiveElement(f"load.{meter.id}")
        *phases, neutral = np.array(engine.CktElement.Voltages()).view(complex)
        expected += [abs(volts - neutral) for volts in phases]
    power_va = [[complex(m.load_w, m.load_var) / len(m.phases) for m, _ in feeder.connections]]
    found = WhatIf(feeder).voltages(power_va, np.full((1, 3), 400 / np.sqrt(3)))[0]
    return np.abs(found - expected).max(), np.abs(400 / np.sqrt(3) - np.array(expected)).max()


def electrode(node, ohm):
    return f"new reactor.e{node.partition('.')[0]} phases=1 bus1={node} r={ohm} x=0\n"


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(lane(), id="on node 0"),
        pytest.param(lane("sub.1.2.3.4") + electrode("sub.4", 5), id="through a reactor"),
        pytest.param(lane("sub.1.2.3.4") + "edit transformer.t wdg=2 rneut=2", id="inside the transformer"),
        pytest.param(lane("sub.1.2.3.4") + "edit transformer.t ppm=1e4", id="nowhere"),
        pytest.param(lane("sub.1.2.3.4") + electrode("p7.4", 1), id="at a pole alone"),
        pytest.param(
            lane(each_pole=electrode("p{n}.4", 1e-7), each_house=electrode("h{n}.2", 1e-7)),
            id="solidly everywhere",
        ),
        pytest.param(lane() + "edit line.m3 bus1=p3.4.3.1.2 bus2=p2.4.3.1.2", id="neutral first"),
        pytest.param(
            lane() + "new line.x p9.1 far.1 phases=1 r1=.1 x1=.02 c1=0\n"
            "new reactor.back phases=1 bus1=far.4 bus2=p9.4 r=.07 x=.01\nnew load.far 1 far.1.4 .23 4",
            id="a neutral of its own",
        ),
    ],
)
def test_a_neutral_earthed_at_one_point_or_at_all_is_folded_in_exactly(tmp_path, script):
    feeders, notes = converted(tmp_path, script)
    error_v, drop_v = error_and_drop_v(script, feeders["t"])
    assert drop_v > 5
    assert error_v < 0.002
    assert "neutral" not in notes
    assert [meter.phases for meter in feeders["t"].meters[:3]] == ["b", "c", "a"]


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(lane(each_house=electrode("h{n}.2", 30)), id="30 ohms a house"),
        pytest.param(
            lane("sub.1.2.3.4", electrode("p{n}.4", 10)) + electrode("sub.4", 1), id="10 ohms a pole"
        ),
        pytest.param(lane(each_pole=electrode("p{n}.4", 5)), id="5 ohms a pole"),
    ],
)
def test_the_error_from_many_earths_is_stated_and_holds(tmp_path, script):
    feeders, notes = converted(tmp_path, script)
    stated_v = float(re.search(r"up to about ([\d.]+) V off for each 10 V", notes)[1])
    error_v, drop_v = error_and_drop_v(script, feeders["t"])
    assert stated_v / 10 < error_v * 10 / drop_v < stated_v < 0.5


def test_a_reduction_that_is_far_off_leaves_a_doubt_in_the_feeder(tmp_path):
    feeders, notes = converted(tmp_path, lane() + "edit load.h9 bus1=h9.1")
    assert 'returns by earth (node 0), though a neutral is there: "h9"' in notes
    assert "can only approximate" in feeders["t"].doubts[0]


def test_four_wires_behind_an_open_line_are_cut_off(tmp_path):
    feeders, notes = converted(tmp_path, lane() + "open line.m8 1")
    assert 'cut off from the head: "h8", "h9"' in notes
    assert {line.id: line.phases for line in feeders["t"].lines}["m9"] == "abc"


TOWN = f"""\
new circuit.town basekv=66 r1=0 x1=1e-6 r0=0 x0=1e-6
new transformer.zone buses=[sourcebus mv] conns=[delta wye] kvs=[66 11] xhl=1e-6 %loadloss=1e-6
new load.factory bus1=mv kv=11 kw=1
new transformer.North buses=[mv n0] {STIFF} kvas=[200 200]
new transformer.south buses=[mv s0] {STIFF} kvas=[300 300]
new transformer.twin buses=[mv s0] {STIFF} kvas=[300 300]
new linecode.c r1=.3 x1=.08 r0=1.2 x0=.3 c1=0 c0=0 units=km
new line.n1 n0 n1 c 0.3
new line.n2 n1 n2 c 0.2
new line.s1 s0 s1 c 0.4
new line.tie n2 s1 c 0.1
new load.ann 1 n2.1 .23 8
new load.bob 1 s1.2 .23 6
"""


def test_each_transformer_gives_a_feeder(tmp_path):
    script = TOWN + "open line.tie 1"
    feeders, notes = converted(tmp_path, script)
    found = {key: (f.name, f.head.bus, f.head.rating_va, len(f.lines)) for key, f in feeders.items()}
    assert found == {"north": ("town-north", "n0", 200e3, 2), "south": ("town-south", "s0", 600e3, 1)}
    assert all(error_and_drop_v(script, feeder)[0] < 0.002 for feeder in feeders.values())
    assert 'high side: "load.factory"' in notes
    assert '"line.tie"' in notes
    assert converted(tmp_path, script, "NORTH")[0] == {"north": feeders["north"]}
    with pytest.raises(InputError, match='no feeder "east", only "north", "south"'):
        converted(tmp_path, script, "east")
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match='2 feeders: "north", "so'):
        import_opendss(tmp_path / "master.dss")


def test_a_customer_cut_off_goes_to_the_nearest_feeder(tmp_path):
    more = "open line.tie 1\nnew line.x s1 end c 0.1 enabled=no\nnew load.cy 1 end.3\nnew load.lost 1 moon.1"
    feeders, notes = converted(tmp_path, TOWN + more)
    assert [meter.id for meter in feeders["south"].meters] == ["bob", "cy"]
    assert 'Feeder "south": No result for 1 meter cut off from the head: "cy"' in notes
    assert 'nothing supplies: "load.lost"' in notes


def test_transformers_joined_by_their_lines_are_refused(tmp_path):
    with pytest.raises(InputError, match=r':5: transformer "south": it supplies the same lines as "trans'):
        converted(tmp_path, TOWN)


def test_a_bank_of_three_transformers_is_one_head(tmp_path):
    bank = "".join(
        f"new transformer.t{n} phases=1 buses=[sourcebus.{n} sub.{n}] kvs=[6.351 .23] kvas=[50 50]\n"
        for n in (1, 2, 3)
    )
    (feeder,) = converted(tmp_path, START + bank + "new load.x 3 sub .4 5")[0].values()
    assert (feeder.head.rating_va, feeder.nominal_voltage_v, feeder.meters[0].phases) == (150e3, 230, "abc")


def test_an_imported_loop_is_solved_by_whatif_and_named_by_the_rest(tmp_path):
    script = TOWN + "disable transformer.south\ndisable transformer.twin\nnew line.back s0 n1 c 0.2"
    (feeder,) = converted(tmp_path, script)[0].values()
    assert error_and_drop_v(script, feeder)[0] < 0.002
    with pytest.raises(InputError, match="1 loop") as caught:
        reduce(feeder)
    assert set(re.findall(r'"(\w+)"', str(caught.value).split("\n")[1])) == {"n2", "tie", "s1", "back"}
