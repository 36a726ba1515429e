"""Other solvers at their best, on the feeder as feederlens reduces it, with the head at its nominal voltage.

Each takes a feeder and (ticks, connections) of power, does all its setting up, and returns a function that
gives the voltages. Only that function is timed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import opendssdirect
import pandapower
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

from feederlens.formats.networks.exports.opendss import opendss_script
from feederlens.formats.networks.exports.pandapower import pandapower_json
from feederlens.formats.networks.exports.power_grid_model import power_grid_model_json
from feederlens.formats.networks.exports.station import with_supply_as_elements
from feederlens.formats.networks.exports.three_phase import bus_ids
from feederlens.network.feeder import Feeder, Meter, connection_phases
from feederlens.network.phases import PHASES
from feederlens.network.reduction import reduce

Solve = Callable[[], np.ndarray]
# For each, the loosest power of ten that keeps it within about 2 mV.
GRID_MODEL_TOLERANCE_PU, OPENDSS_TOLERANCE_PU = 1e-4, 1e-5
NUMBA = find_spec("numba") is not None


def reduced(feeder: Feeder) -> Feeder:
    """Without its supply and idle lines, with lines in series merged, and a plain meter a connection."""
    tree = reduce(feeder)
    meters = (Meter(f"m{at}", meter.bus, phase) for at, (meter, phase) in enumerate(tree.connections))
    return replace(feeder, lines=tree.lines, meters=tuple(meters), buses=(), shapes=(), supply=None)


def _places(feeder: Feeder) -> tuple[list[int], np.ndarray]:
    """Each connection's bus and phase, as the exports number them."""
    index_of = {bus: index for index, bus in enumerate(bus_ids(feeder))}
    return [index_of[meter.bus] for meter in feeder.meters], connection_phases(feeder)


def _by_phase(feeder: Feeder, power_va: np.ndarray) -> np.ndarray:
    return power_va[..., None] * np.eye(3)[connection_phases(feeder)]


def with_power_grid_model(feeder: Feeder, power_va: np.ndarray) -> Solve:
    """One batch in columns, its quickest exact method, every core, and nothing out but voltages."""
    model = PowerGridModel(json_deserialize(power_grid_model_json(with_supply_as_elements(feeder, []), [])))
    loads, (bus, phase) = _by_phase(feeder, power_va), _places(feeder)
    settings = {
        "update_data": {"asym_load": {"p_specified": loads.real.copy(), "q_specified": loads.imag.copy()}},
        "calculation_method": "iterative_current",
        "error_tolerance": GRID_MODEL_TOLERANCE_PU,
        "output_component_types": {"node": ["u"]},
        "threading": 0,
    }
    return lambda: model.calculate_power_flow(symmetric=False, **settings)["node"]["u"][:, bus, phase]


def with_opendss(feeder: Feeder, power_va: np.ndarray) -> Solve:
    """It steps through load shapes by itself, each tick from the last solution, with no controls."""
    engine = opendssdirect.NewContext()
    engine.Text.Commands(opendss_script(with_supply_as_elements(feeder, []), [], "")[0])
    for meter, kva in zip(feeder.meters, power_va.T / 1000, strict=True):
        engine.Text.Command(f"new loadshape.{meter.id} npts={len(kva)} minterval=1")
        engine.LoadShape.PMult(kva.real.copy())
        engine.LoadShape.QMult(kva.imag.copy())
        engine.Text.Command(f"edit load.{meter.id} kw=1 kvar=1 yearly={meter.id}")
    engine.Text.Command(f"set tolerance={OPENDSS_TOLERANCE_PU}")
    index_of = {name: index for index, name in enumerate(engine.Circuit.AllNodeNames())}
    columns = [index_of[engine.CktElement.BusNames()[0]] for _ in engine.Loads]

    def solve() -> np.ndarray:
        engine.Text.Command("set mode=yearly stepsize=1m number=1 controlmode=off")
        volts = []
        for _ in power_va:
            engine.Solution.Solve()
            volts.append(engine.Circuit.AllBusVMag())
        return np.array(volts)[:, columns]

    return solve


def with_pandapower(feeder: Feeder, power_va: np.ndarray) -> Solve:
    """Its three-phase flow has no batches. It keeps its matrices between ticks, and uses numba if it can."""
    net = pandapower.from_json_string(pandapower_json(with_supply_as_elements(feeder, []), []))
    loads, (bus, phase) = _by_phase(feeder, power_va) / 1e6, _places(feeder)
    names = [f"p_{p}_mw" for p in PHASES] + [f"q_{p}_mvar" for p in PHASES]
    settings = {"numba": NUMBA, "check_connectivity": False, "init": "flat"}
    pandapower.runpp_3ph(net, **settings)

    def solve() -> np.ndarray:
        volts = []
        for load in loads:
            net.asymmetric_load[names] = np.hstack([load.real, load.imag])
            pandapower.runpp_3ph(net, recycle={"bus_pq": True, "gen": False, "Ybus": True}, **settings)
            volts.append(net.res_bus_3ph[[f"vm_{p}_pu" for p in PHASES]].to_numpy()[bus, phase])
        return np.array(volts) * feeder.nominal_voltage_v

    return solve
