"""Small feeders and readings for tests."""

from dataclasses import replace

import numpy as np

from feederlens.measurements.readings import Channels, Readings
from feederlens.network.feeder import Feeder, Head, Meter
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix
from feederlens.network.supply import Nameplate, Supply
from feederlens.simulator.physics.metering import GRADES, measure

START = np.datetime64("2026-01-05T00:00", "ms")


def line(name, start, end, phases="a", own=None, mutual=0, **more):
    """A transposed line; without `own` its impedance is not known."""
    size = len(phases)
    matrix = None if own is None else as_matrix(mutual + (own - mutual) * np.eye(size))
    return Line(name, start, end, phases, matrix, **more)


def feeder(lines, meters, name="test"):
    return Feeder(name, 230.0, Head("sub", "head", 0.2), tuple(lines), tuple(meters))


def meter(name, bus, phases="a", **more):
    return Meter(name, bus, phases, **{"voltage_accuracy_pct": 0.5, **more})


def chain(count=4, own=0.2 + 0.14j, **more):
    """The BCI paper's feeder: one phase, and a meter on every bus."""
    buses = ["sub", *(f"n{n}" for n in range(1, count + 1))]
    lines = [line(f"l{n}", buses[n - 1], buses[n], "a", own, **more) for n in range(1, count + 1)]
    return feeder(lines, [meter(f"m{n}", f"n{n}") for n in range(1, count + 1)])


def street(**limits):
    """One of everything: lines of one, two and three phases in either direction, junctions with no meter,
    lines in series, a dead end, two meters on a bus, a three-phase meter, and ids awkward in topics."""
    lines = [
        line("main-1a", "sub", "joint", "abc", 0.015 + 0.008j, 0.005 + 0.002j),
        line("main-1b", "p1", "joint", "abc", 0.015 + 0.008j, 0.005 + 0.002j),
        line("main-2", "p1", "p2", "cab", 0.04 + 0.015j, 0.014 + 0.004j),
        line("spur", "p2", "p3", "ab", 0.05 + 0.01j, 0.02 + 0.003j),
        line("dead-end", "p2", "nowhere", "abc", 0.1 + 0.1j),
        line("s1", "p1", "h1", "a", 0.03 + 0.003j),
        line("s2", "h2", "p1", "b", 0.04 + 0.003j),
        line("s3", "p2", "h3", "abc", 0.03 + 0.004j, 0.012 + 0.001j),
        line("s4", "p3", "h4", "a", 0.05 + 0.004j),
        line("s6", "p1", "h6", "c", 0.06 + 0.005j),
    ]
    places = [("1", "h1", "a"), ("no. 2", "h2", "b"), ("shop", "h3", "abc"), ("4/a#", "h4", "a")]
    places += [("4/b+", "h4", "a"), ("é5", "p3", "b"), ("6", "h6", "c")]
    return feeder(lines, [meter(*place, **limits) for place in places], name="elm street")


def times(count, minutes=1):
    return START + np.arange(count) * np.timedelta64(minutes, "m")


def readings(voltage_v, power_va=None, head_v=np.nan):
    """From (ticks, connections) arrays; the head's voltage is one value, or one for each tick."""
    volts = np.array(voltage_v, float)
    power = np.full(volts.shape, complex(np.nan, np.nan)) if power_va is None else np.array(power_va, complex)
    head = np.full((len(volts), 3, 3), np.nan)
    head[..., 0] = np.reshape(head_v, (-1, 1))
    return Readings(times(len(volts)), Channels(volts, power.real, power.imag), Channels.unstack(head))


def with_meters(base, **arrays):
    return replace(base, meters=replace(base.meters, **arrays))


def busy_loads(ticks, connections, seed=0, peak_w=4000):
    """Independent loads whose power factor varies."""
    rng = np.random.default_rng(seed)
    watts = peak_w * rng.random((ticks, connections)) ** 2
    return watts * (1 + 1j * rng.uniform(-0.2, 0.7, watts.shape))


def path_ohm(model):
    """Each connection's impedance from the head, found without the product's own reduction."""
    found = []
    for each, phase in model.connections:
        reached = {model.head.bus: 0j}
        while each.bus not in reached:
            for one in (one for one in model.lines if phase in one.phases):
                at = one.phases.index(phase)
                for near, far in ((one.from_bus, one.to_bus), (one.to_bus, one.from_bus)):
                    if near in reached and far not in reached:
                        reached[far] = reached[near] + one.impedance_ohm[at][at]
        found.append(reached[each.bus])
    return np.array(found)


def path_error_pct(model, truth):
    return 100 * np.abs(path_ohm(model).real / path_ohm(truth).real - 1)


def in_the_field(truth, seed=0, grade=GRADES["field"]):
    rng, count = np.random.default_rng(seed), truth.meters.voltage_v.shape[1]
    head = measure(truth.head, np.full(3, 0.2), np.zeros(3, int), replace(grade, gaps=0, spikes=0), rng)
    return replace(
        truth, meters=measure(truth.meters, np.full(count, 0.5), np.arange(count), grade, rng), head=head
    )


def with_welders(grid, buses=("p3", "p2", "p1")):
    """With a load between each pair of phases."""
    pairs = zip(buses, ("ab", "cb", "ca"), strict=True)
    welders = (Meter(f"welder-{phases}", bus, phases, between_phases=True) for bus, phases in pairs)
    return replace(grid, meters=(*grid.meters, *welders))


def behind_transformer(grid, kva=50):
    """A small one, so that it holds about a third of the impedance to a house."""
    return replace(grid, supply=Supply(Nameplate(kva, 4.0, 20 * kva, 400.0, upstream_short_circuit_mva=5.0)))


def without_meters(grid, truth, *ids):
    """The feeder with these homes marked as having no meter, and its readings without theirs."""
    grid = replace(grid, meters=tuple(replace(m, metered=m.id not in ids) for m in grid.meters))
    metered = np.array([each.metered for each, _ in grid.connections])
    read = np.where(metered[:, None], truth.meters.stack(), np.nan)
    return grid, replace(truth, meters=Channels.unstack(read))


def stiff(grid):
    """With a supply that is given as nothing, for readings whose head no load moves."""
    return replace(grid, supply=Supply(given_ohm=as_matrix(np.zeros((3, 3)))))
