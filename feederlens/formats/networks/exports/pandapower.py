"""A model as a pandapower network, in its JSON."""

from __future__ import annotations

import importlib.util
import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from feederlens.errors import FeederlensError, named
from feederlens.formats.networks.assembly import LEAST_OHM
from feederlens.formats.networks.bus_branch import OWN_KEY
from feederlens.formats.networks.deviation import EXACT_V, deviation_text, deviation_v
from feederlens.formats.networks.exports import three_phase
from feederlens.formats.networks.exports.station import Exported, Station
from feederlens.network.feeder import Feeder, connection_phases, unused_id
from feederlens.network.lines import Line
from feederlens.network.phases import PHASES, as_matrix, from_sequences, on_own_phases, sequences
from feederlens.network.topology import supplied, trace
from feederlens.powerflow.routes import Routes

STIFF_MVA = 1e8  # the grid's short-circuit power: under a microvolt for each 500 A
NO_MAGNETISING_PCT = 1e9  # of the zero-sequence leakage: a magnetising impedance that draws nothing
LEAST_X_OHM = 1e-8  # pandapower starts from a DC power flow, which divides by the reactance


def pandapower_json(exported: Exported, notes: list[str]) -> str:
    if importlib.util.find_spec("pandapower") is None:
        raise FeederlensError(
            'Exporting to pandapower needs an extra. Run `pip install ".[pandapower]"` in the checkout.'
        )
    import pandapower

    model = exported.model
    used = three_phase.in_use(model)
    ohms = [_sequences(live or line) for line, live in zip(model.lines, used, strict=True)]
    notes += _deviation_notes(model, used, ohms)
    powers_va = three_phase.phase_powers_va(model, lambda first, _: np.eye(3, dtype=complex)[first], notes)

    net = pandapower.create_empty_network(name=model.name, add_stdtypes=False)
    buses = three_phase.bus_ids(model)
    index_of = {bus: index for index, bus in enumerate(buses)}
    pandapower.create_buses(net, len(buses), exported.rated_v / 1e3, name=buses)
    for bus in model.buses:
        if bus.id in index_of and bus.x is not None and bus.y is not None:
            net.bus.at[index_of[bus.id], "geo"] = json.dumps({"coordinates": [bus.x, bus.y], "type": "Point"})
    if model.lines:
        km = np.array([(line.length_m or 1e3) / 1e3 for line in model.lines])
        positive, zero = np.array(ohms).T / km
        pandapower.create_lines_from_parameters(
            net,
            [index_of[line.from_bus] for line in model.lines],
            [index_of[line.to_bus] for line in model.lines],
            km,
            positive.real,
            positive.imag,
            c_nf_per_km=0.0,
            max_i_ka=[(line.rating_a or math.nan) / 1e3 for line in model.lines],
            name=[line.id for line in model.lines],
            in_service=[live is not None for live in used],
        )
        remarks = [three_phase.line_remarks(line) for line in model.lines]
        net.line = net.line.assign(r0_ohm_per_km=zero.real, x0_ohm_per_km=zero.imag, c0_nf_per_km=0.0)
        net.line = net.line.assign(**{key: [each[key] for each in remarks] for key in remarks[0]})
    source = _add_station(net, exported.station) if exported.station else 0
    stiff = {"s_sc_max_mva": STIFF_MVA, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
    pandapower.create_ext_grid(net, source, exported.source_pu, name=model.head.meter, **stiff)
    for meter, power_va in zip(model.meters, powers_va, strict=True):
        power = {f"p_{phase}_mw": va.real / 1e6 for phase, va in zip(PHASES, power_va, strict=True)}
        power |= {f"q_{phase}_mvar": va.imag / 1e6 for phase, va in zip(PHASES, power_va, strict=True)}
        wiring = "delta" if meter.between_phases else "wye"
        pandapower.create_asymmetric_load(net, index_of[meter.bus], name=meter.id, type=wiring, **power)
    net.asymmetric_load[f"{OWN_KEY}_phases"] = [meter.phases for meter in model.meters]
    net[f"{OWN_KEY}_notes"], net[f"{OWN_KEY}_doubts"] = list(notes), list(model.doubts)
    return str(pandapower.to_json(net))


def _add_station(net: Any, station: Station) -> int:
    """Add the transformer above bus 0, and give the source's bus.

    pandapower's power flow holds the voltage at an external grid's bus, so the network above is a line.
    """
    import pandapower

    plate, kv = station.plate, station.primary_v / 1e3
    high = source = int(pandapower.create_bus(net, kv, name=station.high_bus))
    zero_pct = plate.short_circuit_voltage_pct * plate.zero_sequence_ohm / abs(plate.transformer_ohm)
    pandapower.create_transformer_from_parameters(
        net,
        high,
        0,
        name="supply",
        sn_mva=plate.rating_kva / 1e3,
        vn_hv_kv=kv,
        vn_lv_kv=plate.secondary_voltage_v / 1e3,
        vk_percent=plate.short_circuit_voltage_pct,
        vkr_percent=plate.resistive_voltage_pct,
        pfe_kw=(plate.no_load_loss_w or 0) / 1e3,
        i0_percent=(plate.no_load_loss_w or 0) / 10 / plate.rating_kva,
        vector_group="Dyn",
        shift_degree=30 * station.clock,
        tap_changer_type="Ratio",
        tap_side="hv",
        tap_neutral=0,
        tap_pos=int(np.sign(plate.tap_pct)),
        tap_step_percent=abs(plate.tap_pct),
        vk0_percent=abs(zero_pct),
        vkr0_percent=zero_pct.real,
        mag0_percent=NO_MAGNETISING_PCT,
        mag0_rx=0.0,
        si0_hv_partial=0.5,
    )
    net.trafo[f"{OWN_KEY}_vector_group"] = plate.vector_group
    if ohm := station.grid_ohm:
        source = int(pandapower.create_bus(net, kv, name=unused_id("source", set(net.bus.name))))
        r_ohm, x_ohm = ohm.real, max(ohm.imag, LEAST_X_OHM)
        zero = {"r0_ohm_per_km": r_ohm, "x0_ohm_per_km": x_ohm, "c0_nf_per_km": 0.0}
        pandapower.create_line_from_parameters(
            net, source, high, 1.0, r_ohm, x_ohm, 0.0, math.nan, name="upstream", **zero
        )
    return source


def _sequences(line: Line) -> tuple[complex, complex]:
    def solvable(ohm: complex) -> complex:
        ohm += LEAST_OHM * (abs(ohm) < LEAST_OHM)
        return ohm if abs(ohm.imag) >= LEAST_X_OHM else complex(ohm.real, LEAST_X_OHM)

    positive, zero = sequences(np.array(line.impedance_ohm))
    return solvable(positive), solvable(zero)


def _deviation_notes(
    model: Feeder, used: list[Line | None], ohms: list[tuple[complex, complex]]
) -> list[str]:
    """pandapower's lines are all transposed and of three phases. This says what that costs."""
    pairs = [(line, each) for line, each in zip(used, ohms, strict=True) if line]
    lines = (
        replace(line, phases=PHASES, impedance_ohm=as_matrix(from_sequences(*each))) for line, each in pairs
    )
    held, live = replace(model, lines=tuple(lines)), supplied(model)
    shared = np.flatnonzero(live[supplied(held)])
    held_ohm = Routes(held).zbus().matrix.T[np.ix_(shared, shared)]
    error_v = deviation_v(Routes(model).zbus().matrix.T, held_ohm, connection_phases(model)[live])
    if error_v < EXACT_V:
        return []
    text = f"pandapower's lines are transposed and three-phase, so it will be {deviation_text(error_v)}."
    misfits = {
        line.id: np.abs(
            np.array(line.impedance_ohm) - on_own_phases(from_sequences(*each), line.phases)
        ).max()
        for line, each in pairs
    }
    if uneven := [line_id for line_id, ohm in misfits.items() if ohm > 2 * LEAST_OHM]:
        text += f" These are not transposed: {named(uneven)}."
    if len(trace(held).closing) > len(trace(model).closing):
        text += " The phases that it adds to some lines close loops."
    return [f"{text} OpenDSS and power-grid-model hold this model exactly."]
