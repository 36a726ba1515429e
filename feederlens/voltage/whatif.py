"""What every voltage would be under a given loading."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from feederlens.errors import InputError, counted, warn
from feederlens.measurements.readings import Readings, check_match
from feederlens.measurements.results import CUT_OFF, Results, Statuses, no_statuses
from feederlens.network.arrays import Floats
from feederlens.network.error_draws import FACTOR_95
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.network.topology import supplied
from feederlens.powerflow import solver
from feederlens.powerflow.linear import approximate
from feederlens.powerflow.sections import sweep_of
from feederlens.voltage.caveats import FIXED_HEAD, assumption_notes
from feederlens.voltage.error_bars import ErrorBars, with_error_bars

NO_SOLUTION = "no solution: the feeder cannot carry this loading"


class Solver:
    """`WhatIf` for callers that trust their arrays, and pass its `notes` on in their own way."""

    def __init__(self, model: Feeder) -> None:
        self._coupling, lines = sweep_of(model)
        self.notes = [*assumption_notes(model, lines), FIXED_HEAD]
        self.supplied = supplied(model)
        self.phase = connection_phases(model)

    def voltages(self, power_va: np.ndarray, head_voltage_v: Floats, *, linear: bool = False) -> Floats:
        """The `linear` form warns of how far off it is."""
        live = slice(None) if self.supplied.all() else self.supplied  # a slice copies nothing
        arguments = self._coupling, power_va[:, live], head_voltage_v, self.phase[live]
        if linear:
            found, note = approximate(*arguments)
            warn(note)
        else:
            found = solver.magnitudes(*arguments)
        if found.shape == power_va.shape:
            return found
        volts = np.full(power_va.shape, np.nan)
        volts[:, live] = found
        return volts

    def statuses(self, voltage_v: Floats) -> Statuses:
        status = no_statuses(voltage_v.shape)
        status[np.isnan(voltage_v)] = NO_SOLUTION
        status[:, ~self.supplied] = CUT_OFF
        return status


class WhatIf:
    """The exact unbalanced power flow of one model, for loads of constant power. Loops are allowed.

    With `linear` it makes one linear pass instead, and each call warns of how far off that is.
    """

    def __init__(self, model: Feeder, *, linear: bool = False) -> None:
        self._model, self._solver, self._linear = model, Solver(model), linear
        self._phases_in_use = np.unique(self._solver.phase[self._solver.supplied])
        for note in self._solver.notes:
            if note != FIXED_HEAD:  # the caller gives the head's voltage
                warn(note)

    def voltages(self, power_va: ArrayLike, head_voltage_v: ArrayLike) -> Floats:
        """Magnitudes, (ticks, connections), from complex power of that shape and the head's (ticks, 3).

        NaN stands for a connection that is cut off, and for a tick with no solution or with NaN in its input.
        """
        return self._solver.voltages(*self._checked(power_va, head_voltage_v), linear=self._linear)

    def margins(self, power_va: ArrayLike, head_voltage_v: ArrayLike) -> Floats:
        """Half the width of each exact voltage's 95 % interval, for what is not known of the impedances."""
        return FACTOR_95 * self._error_bars.sigma_v(*self._checked(power_va, head_voltage_v))

    @cached_property
    def _error_bars(self) -> ErrorBars:
        return _error_bars(self._model)

    def _checked(self, power_va: ArrayLike, head_voltage_v: ArrayLike) -> tuple[np.ndarray, Floats]:
        power, head = np.asarray(power_va), np.asarray(head_voltage_v)
        connections = len(self._solver.phase)
        if power.ndim != 2 or power.shape[1] != connections or power.dtype.kind not in "iufc":
            raise InputError(f"power_va must be numbers of shape (ticks, {connections}), not {power.shape}.")
        if head.shape != (len(power), 3) or head.dtype.kind not in "iuf":
            raise InputError(
                f"head_voltage_v must be real numbers of shape ({len(power)}, 3), not {head.shape}."
            )
        if (head[:, self._phases_in_use] <= 0).any():
            raise InputError("head_voltage_v must be above zero on every phase in use.")
        return power, head


def _error_bars(model: Feeder) -> ErrorBars:
    bars = ErrorBars(model)
    if not bars.known:
        warn("There are no error bars, as the model has a line that is assumed with no uncertainty.")
    elif bars.exact:
        warn("The error bars have no width: all the model's impedances are given, and taken as exact.")
    return bars


def whatif(model: Feeder, scenario: Readings, *, linear: bool = False, error_bars: bool = False) -> Results:
    """`voltage_v` for a scenario. What it leaves out is zero, or nominal at the head, with a warning."""
    check_match(model, scenario)
    if linear and error_bars:
        raise InputError("Error bars are for the exact what-if: they do not cover the linear form's error.")
    solver = Solver(model)
    watts, var, head = (
        scenario.meters.active_power_w,
        scenario.meters.reactive_power_var,
        scenario.head.voltage_v,
    )
    power = np.nan_to_num(watts) + 1j * np.nan_to_num(var)
    head_v = np.nan_to_num(head, nan=model.nominal_voltage_v)
    volts = solver.voltages(power, head_v, linear=linear)
    live = solver.supplied
    for count, text in (
        (
            np.isnan(watts[:, live]).sum(),
            "The scenario has no power in {}; there the connection draws nothing.",
        ),
        (
            (np.isnan(var) & np.isfinite(watts))[:, live].sum(),
            "Reactive power is empty in {}, and taken as zero.",
        ),
        (
            np.isnan(head[:, np.unique(solver.phase[live])]).sum(),
            f"The head has no voltage in {{}}; there it is at the nominal {model.nominal_voltage_v:g} V.",
        ),
    ):
        if count:
            warn(text.format(counted(int(count), "row")))
    if failed := int(np.isnan(volts[:, live]).any(axis=1).sum()):
        warn(f"There is no solution at {counted(failed, 'tick')}: the feeder cannot carry that loading.")
    for note in solver.notes:
        warn(note)
    results = Results(scenario.time, {"voltage_v": volts}, solver.statuses(volts))
    return with_error_bars(results, _error_bars(model).sigma_v(power, head_v)) if error_bars else results
