"""OpenDSS as the independent solver."""

from dataclasses import replace

import numpy as np
import opendssdirect

from feederlens.measurements.readings import Channels, Readings
from tests.feeders import times


def solve(feeder, power_va, head_v, load_model=1):
    """True readings for (ticks, connections) of power, and a stiff head of (ticks,) or (ticks, 3) volts."""
    power_va = np.asarray(power_va, complex)
    head_v = np.broadcast_to(
        np.reshape(head_v, (-1, np.shape(head_v)[1] if np.ndim(head_v) == 2 else 1)), (len(power_va), 3)
    )
    stiff = "phases=1 basekv=0.001 r1=1e-8 x1=1e-8 r0=1e-8 x0=1e-8"
    supply = [f"new circuit.c bus1=b0.1 {stiff}"]
    supply += [
        f"new vsource.{name} bus1=b0.{node} angle={angle} {stiff}"
        for name, node, angle in (("b", 2, -120), ("c", 3, 120))
    ]

    def sent_kva(engine):
        return [-complex(*engine.CktElement.Powers()[:2]) for _ in engine.Vsources]

    found = _solve(feeder, power_va, supply, head_v, sent_kva, load_model)
    return replace(found, head=replace(found.head, voltage_v=head_v.astype(float)))


def solve_from_source(feeder, power_va, source_v):
    """The same behind the nameplate's transformer, a Dyn, for a source of one or (ticks,) volts."""
    plate, power_va = feeder.supply.nameplate, np.asarray(power_va, complex)
    above_ohm = 11**2 / plate.upstream_short_circuit_mva * np.exp(1j * np.arctan(plate.upstream_x_over_r))
    loss_pct = plate.load_loss_w / plate.rating_kva / 10
    supply = [
        f"new circuit.c basekv=11 r1={above_ohm.real} x1={above_ohm.imag} r0=1 x0=1",
        f"new transformer.t buses=[sourcebus b0] conns=[delta wye] %loadloss={loss_pct} ppm_antifloat=0 "
        f"kvs=[11 {plate.secondary_voltage_v / 1000}] kvas=[{plate.rating_kva} {plate.rating_kva}] "
        f"xhl={np.sqrt(plate.short_circuit_voltage_pct**2 - loss_pct**2)}",
    ]

    def sent_kva(engine):
        engine.Transformers.First()
        return -np.array(engine.CktElement.Powers()).view(complex)[4:7]

    per_unit = np.broadcast_to(source_v, len(power_va))[:, None] * np.sqrt(3) / plate.secondary_voltage_v
    return _solve(feeder, power_va, supply, per_unit, sent_kva, 1)


def _solve(feeder, power_va, supply, per_unit, sent_kva, load_model):
    engine = opendssdirect.NewContext()
    numbers = {feeder.head.bus: 0}

    def nodes(bus, phases):
        return f"b{numbers.setdefault(bus, len(numbers))}" + "".join(f".{'abc'.index(p) + 1}" for p in phases)

    def triangle(matrix):
        return "|".join(" ".join(map(str, row[: at + 1])) for at, row in enumerate(matrix.tolist()))

    script = list(supply)
    for at, line in enumerate(feeder.lines):
        z = np.array(line.impedance_ohm)
        script.append(
            f"new line.l{at} phases={len(z)} bus1={nodes(line.from_bus, line.phases)} "
            f"bus2={nodes(line.to_bus, line.phases)} length=1 rmatrix=[{triangle(z.real)}] "
            f"xmatrix=[{triangle(z.imag)}] cmatrix=[{triangle(0 * z.real)}]"
        )
    places = [nodes(meter.bus, phase) for meter, phase in feeder.connections]
    for at, (meter, _) in enumerate(feeder.connections):
        # A load between phases is two in parallel, each with the power of one row.
        place = (
            f"{nodes(meter.bus, meter.phases)} conn=delta kv=0.4"
            if meter.between_phases
            else f"{places[at]} kv=0.23"
        )
        script.append(
            f"new load.d{at} phases=1 bus1={place} kw=1 vminpu=0.3 vlowpu=0.2 vmaxpu=2 model={load_model}"
        )
    for command in [*script, "set tolerance=1e-11 maxiterations=500", "solve"]:
        engine.Text.Command(command)
    columns = [engine.Circuit.AllNodeNames().index(place) for place in (*places, "b0.1", "b0.2", "b0.3")]

    volts, sent = [], []
    for loads, levels in zip(power_va / 1000, per_unit, strict=True):
        for source, level in zip(engine.Vsources, levels, strict=True):
            source.PU(level)
        for load, power in zip(engine.Loads, loads, strict=True):
            load.kW(power.real)
            load.kvar(power.imag)
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        volts.append(np.array(engine.Circuit.AllBusVMag())[columns])
        sent.append(sent_kva(engine))
    volts, sent = np.array(volts), 1000 * np.array(sent)
    meters = Channels(volts[:, :-3], power_va.real, power_va.imag)
    return Readings(times(len(volts)), meters, Channels(volts[:, -3:], sent.real, sent.imag))
