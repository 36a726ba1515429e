"""Models that are awkward to export, and what `whatif` makes of their loads."""

import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from feederlens import FeederlensWarning, WhatIf
from feederlens.network.feeder import Bus
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix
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


def whatif_v(model):
    """By meter and phase, under the model's own loads. Those that are cut off are absent."""
    power_va = [[complex(m.load_w, m.load_var) / len(m.phases) for m, _ in model.connections]]
    with noted():
        volts = WhatIf(model).voltages(power_va, np.full((1, 3), model.nominal_voltage_v))[0]
    return {
        (m.id, phase): v for (m, phase), v in zip(model.connections, volts, strict=True) if np.isfinite(v)
    }


def worst_v(model, found):
    return max(abs(found[key] - volts) for key, volts in whatif_v(model).items())
