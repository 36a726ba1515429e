"""A model's voltages at all its connections, for a loading that is given."""

from __future__ import annotations

import numpy as np

from feederlens.errors import warn
from feederlens.measurements.results import CUT_OFF, Statuses, no_statuses
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.feeder import Feeder
from feederlens.powerflow.circuit import Circuit
from feederlens.powerflow.linear import approximate
from feederlens.voltage.caveats import assumption_notes, supply_notes, unmetered_notes
from feederlens.voltage.error_bars import ErrorBars

NO_SOLUTION = "no solution: the feeder cannot carry this loading"


class VoltageModel:
    """Arrays are (ticks, all the model's connections), and the source's voltages (ticks, 3).

    It trusts its arrays. Whoever uses it passes its `notes` on to the user.
    """

    def __init__(self, model: Feeder) -> None:
        self.circuit = circuit = Circuit(model)
        self.error_bars = ErrorBars(circuit.routes, circuit.flow)
        self.assumptions = assumption_notes(model, circuit.routes.lines)
        self.notes = self.assumptions + supply_notes(model) + unmetered_notes(model)
        self.supplied = np.isin(range(len(model.connections)), circuit.columns)

    def voltages(self, power_va: np.ndarray, source_v: Floats, *, linear: bool = False) -> Floats:
        """The `linear` form warns of how far off it is."""
        circuit = self.circuit
        if not linear:
            return circuit.for_all(circuit.flow.magnitudes(circuit.own(power_va), source_v))
        found, note = approximate(circuit.flow, circuit.own(power_va), source_v)
        warn(note)
        return circuit.for_all(found)

    def sigma_v(self, power_va: Complexes, source_v: Floats, before_va: Complexes | None = None) -> Floats:
        """As `ErrorBars.sigma_v`."""
        circuit = self.circuit
        before_va = None if before_va is None else circuit.own(before_va)
        return circuit.for_all(self.error_bars.sigma_v(circuit.own(power_va), source_v, before_va))

    def statuses(self, voltage_v: Floats) -> Statuses:
        status = no_statuses(voltage_v.shape)
        status[np.isnan(voltage_v)] = NO_SOLUTION
        status[:, ~self.supplied] = CUT_OFF
        return status
