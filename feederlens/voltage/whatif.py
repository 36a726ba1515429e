"""What every voltage would be under a given loading."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from feederlens.errors import InputError, counted, warn
from feederlens.measurements.readings import Readings, check_match
from feederlens.measurements.results import CUT_OFF, Results, Statuses, no_statuses
from feederlens.network.arrays import Floats
from feederlens.network.error_draws import FACTOR_95
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.powerflow.linear import approximate
from feederlens.powerflow.routes import Routes
from feederlens.powerflow.solver import PowerFlow
from feederlens.voltage.caveats import FIXED_HEAD, assumption_notes
from feederlens.voltage.error_bars import ErrorBars, with_error_bars

NO_SOLUTION = "no solution: the feeder cannot carry this loading"


class Solver:
    """`WhatIf` for callers that trust their arrays, and pass its `notes` on in their own way."""

    def __init__(self, model: Feeder) -> None:
        routes = Routes(model)
        self.flow = PowerFlow.of(model, routes)
        self.error_bars = ErrorBars(routes, self.flow)
        self.notes = [*assumption_notes(model, routes.lines), FIXED_HEAD]
        self.supplied = np.isin(range(len(model.connections)), routes.columns)
        self.phase = connection_phases(model)
        self._live = slice(None) if self.supplied.all() else self.supplied  # a slice copies nothing

    def voltages(self, power_va: np.ndarray, head_voltage_v: Floats, *, linear: bool = False) -> Floats:
        """The `linear` form warns of how far off it is."""
        if not linear:
            return self._for_all(self.flow.magnitudes(power_va[:, self._live], head_voltage_v))
        found, note = approximate(self.flow, power_va[:, self._live], head_voltage_v)
        warn(note)
        return self._for_all(found)

    def sigma_v(self, power_va: np.ndarray, head_voltage_v: Floats) -> Floats:
        return self._for_all(self.error_bars.sigma_v(power_va[:, self._live], head_voltage_v))

    def _for_all(self, values: Floats) -> Floats:
        """From the supplied connections to all."""
        if self.supplied.all():
            return values
        widened = np.full((len(values), len(self.supplied)), np.nan)
        widened[:, self.supplied] = values
        return widened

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
        self._solver, self._linear, self._asked_for_margins = Solver(model), linear, False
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
        if not self._asked_for_margins:
            self._asked_for_margins = True
            _warn_of(self._solver.error_bars)
        return FACTOR_95 * self._solver.sigma_v(*self._checked(power_va, head_voltage_v))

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


def _warn_of(bars: ErrorBars) -> None:
    if not bars.known:
        warn("There are no error bars, as the model has a line that is assumed with no uncertainty.")
    elif bars.exact:
        warn("The error bars have no width: all the model's impedances are given, and taken as exact.")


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
    if not error_bars:
        return results
    _warn_of(solver.error_bars)
    return with_error_bars(results, "voltage_v", solver.sigma_v(power, head_v))
