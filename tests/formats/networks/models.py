"""Models that are awkward to export, and what `whatif` makes of their loads."""

import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from feederlens import FeederlensWarning, WhatIf, read_feeder, write_feeder
from feederlens.network.feeder import Bus, from_source
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix, from_sequences
from feederlens.network.supply import Nameplate, Supply
from tests.feeders import feeder, line, meter, street

LIMIT_V = 0.002  # a fifth of what an export promises
UNEVEN_OHM = (
    np.array([[11, 2, 3], [2, 16, 5], [3, 5, 9]]) / 200
    + 1j * np.array([[6, 3, 2], [3, 7, 4], [2, 4, 9]]) / 200
)
AWKWARD_IDS = [
    "House 7",
    "house 7",
    "house_7",
    "a.b",
    'say "hi"',
    "=1+1",
    "007",
    "7",
    "é",
    "e",
    "x\nnew load.y",
    "-",
]
PLATE = Nameplate(100.0, 4.0, 1750.0, 410.0)
SUPPLIES = {
    "tapped": Supply(replace(PLATE, tap_pct=-2.5, primary_voltage_v=20e3), source_voltage_v=239.0),
    "weak grid": Supply(replace(PLATE, tap_pct=5.0, upstream_short_circuit_mva=3.0, upstream_x_over_r=0.7)),
    "zigzag": Supply(replace(PLATE, vector_group="Yzn5")),
    "two stars": Supply(replace(PLATE, vector_group="Yyn0", r0_over_r1=3.0, x0_over_x1=6.0)),
    "matrix": Supply(given_ohm=as_matrix(from_sequences(0.02 + 0.06j, 0.03 + 0.04j)), source_voltage_v=236.0),
    "untransposed": Supply(given_ohm=as_matrix(UNEVEN_OHM)),
}


@contextmanager
def noted():
    """A list that holds the warnings, once the block ends."""
    notes = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield notes
    notes += [str(each.message) for each in caught if each.category is FeederlensWarning]


def loaded(model):
    watts = np.resize([6000.0, -2500, 9000, 4000, 1500, 500, 7000], len(model.meters)).tolist()
    meters = (replace(m, load_w=w, load_var=abs(w) / 4) for m, w in zip(model.meters, watts, strict=True))
    return replace(model, meters=tuple(meters))


def with_lines(model, *lines):
    return replace(model, lines=(*model.lines, *lines))


def transposed():
    """The street, with a switch, a line without reactance, a rating, a length and a customer at the head."""
    model = with_lines(
        street(),
        line("switch", "h6", "shed", "c", 0j),
        line("plain", "shed", "barn", "c", 0.05 + 0j, length_m=30.0, rating_a=63.0),
    )
    meters = (*model.meters, meter("barn", "barn", "c"), meter("kiosk", "sub", "ba"))
    return loaded(replace(model, meters=meters, buses=(Bus("p1", 3.5, -2.0),)))


def untransposed():
    base = transposed()
    lines = list(base.lines)
    lines[2] = replace(lines[2], impedance_ohm=as_matrix(UNEVEN_OHM))
    lines[3] = replace(lines[3], impedance_ohm=as_matrix(UNEVEN_OHM[:2, :2]))
    return replace(base, lines=tuple(lines))


def meshed():
    """A loop on one phase, and a line that only seems to close one: h1 has no phase b of its own."""
    more = line("ring", "h4", "h1", "a", 0.08 + 0.02j), line("spare", "h2", "h1", "b", 0.02 + 0.01j)
    return with_lines(untransposed(), *more, Line("back", "p2", "sub", "abc", as_matrix(2 * UNEVEN_OHM)))


def cut_off():
    model = with_lines(transposed(), line("island", "far", "farther", "a", 0.1 + 0.02j))
    meters = (*model.meters, meter("lost", "farther"), meter("half", "h1", "ab"))
    return loaded(replace(model, meters=meters, buses=(Bus("h1", phases="b"),)))


def awkward():
    """Each id names a bus, a line and a meter."""
    lines = [line(each, "sub", each, "abc", 0.02 * n + 0.01j, 0.005) for n, each in enumerate(AWKWARD_IDS, 1)]
    return loaded(
        feeder(lines, [meter(each, each, "abc"[n % 3]) for n, each in enumerate(AWKWARD_IDS)], "=Elm St.")
    )


def with_welders():
    """A load between each pair of phases."""
    model = transposed()
    welders = (
        replace(meter(pair, "p2", pair), between_phases=True, load_w=watts, load_var=watts / 2)
        for pair, watts in (("ab", 15e3), ("ac", 4e3), ("cb", -3e3))
    )
    return replace(model, meters=(*model.meters, *welders))


def kept_in_a_file(folder, model):
    write_feeder(folder / "feeder.toml", model)
    with noted():
        assert read_feeder(folder / "feeder.toml").supply == model.supply
    return model


def assert_same_supply(back, model, *, with_group=True):
    assert back.supply.impedance_ohm == pytest.approx(model.supply.impedance_ohm, abs=1e-5)
    assert back.source_voltage_v == pytest.approx(model.source_voltage_v, abs=1e-3)
    assert (back.head.bus, back.nominal_voltage_v) == (model.head.bus, model.nominal_voltage_v)
    assert len(back.lines) == len(model.lines)
    if plate := model.supply.nameplate:
        expected = vars(plate) | {"primary_voltage_v": plate.primary_voltage_v or 11e3}
        keys = expected.keys() - (set() if with_group else {"vector_group", "r0_over_r1", "x0_over_x1"})
        for key in keys:
            wanted = expected[key]
            close = pytest.approx(wanted, rel=1e-4) if isinstance(wanted, float) else wanted
            assert getattr(back.supply.nameplate, key) == close, key


def whatif_v(model):
    """By meter and phase, under the model's own loads, with the source held.

    Those that are cut off are absent."""
    power_va = [[complex(m.load_w, m.load_var) / len(m.phases) for m, _ in model.connections]]
    with noted():
        volts = WhatIf(from_source(model)).voltages(power_va, np.full((1, 3), model.source_voltage_v))[0]
    return {
        (m.id, phase): v for (m, phase), v in zip(model.connections, volts, strict=True) if np.isfinite(v)
    }


def worst_v(model, found):
    return max(abs(found[key] - volts) for key, volts in whatif_v(model).items())
