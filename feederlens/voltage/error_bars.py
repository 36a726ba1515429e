"""How far a what-if voltage may be off, for what is not known of the model's impedances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.measurements.results import Results
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.error_draws import DRAWS, FACTOR_95, error_draws, spread
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.network.topology import supplied
from feederlens.powerflow.solver import phasors
from feederlens.powerflow.zbus import Routes

__all__ = ["FACTOR_95", "NO_ERROR_BAR", "ErrorBars", "with_error_bars"]

CHUNK_VALUES = 500_000
ROUNDS = 12  # for loads that draw more as their voltage falls; at a drop of a fifth each gains a factor of 4
SETTLED = 0.005  # of the largest change
NO_ERROR_BAR = "no error bar: a line is assumed with no uncertainty"


class ErrorBars:
    """Given impedances count as exact, and so do the loading and the head's voltage."""

    def __init__(self, model: Feeder) -> None:
        routes = Routes(model)
        self.known = all(line.known or line.sigma_ohm for line in routes.lines)
        self.exact = self.known and not any(line.sigma_ohm for line in routes.lines)
        self._supplied = supplied(model)
        self._phase = connection_phases(model)[self._supplied]
        self._coupling_ohm = routes.coupling_ohm(routes.impedance_ohm)
        self.coupling_errors_ohm: Complexes = np.zeros((DRAWS, *self._coupling_ohm.shape), np.complex64)
        for at, draw in enumerate(() if self.exact else error_draws(routes.lines).swapaxes(0, 1)):
            self.coupling_errors_ohm[at] = routes.coupling_ohm(draw)

    def sigma_v(self, power_va: Complexes, head_voltage_v: Floats) -> Floats:
        """(ticks, connections) standard deviations; NaN where there is no voltage, or nothing is known."""
        sigma = np.full(power_va.shape, np.nan)
        size = max(1, CHUNK_VALUES // (DRAWS * max(1, len(self._phase))))
        for start in range(0, len(sigma) * self.known, size):
            ticks = slice(start, start + size)
            power = power_va[ticks][:, self._supplied].astype(complex)
            volts = phasors(self._coupling_ohm, power, head_voltage_v[ticks][:, self._phase].astype(float))
            with np.errstate(invalid="ignore"):
                sigma[ticks, self._supplied] = self._sigma_v(power, volts)
        return sigma

    def _sigma_v(self, power_va: Complexes, volts: Complexes) -> Floats:
        """The power flow's derivative in the direction of each draw."""
        if self.exact:
            return np.asarray(0 * volts.real)
        current = np.conj(power_va / volts).astype(np.complex64)
        response, coupling = current / np.conj(volts).astype(np.complex64), self._coupling_ohm.astype("c8")
        change = direct = -current @ self.coupling_errors_ohm  # (draws, ticks, connections)
        for _ in range(ROUNDS):
            change, before = direct + (response * np.conj(change)) @ coupling, change
            step, size = (np.abs(np.nan_to_num(each)).max(initial=0) for each in (change - before, change))
            if step <= SETTLED * size:
                break
        return spread((change * np.conj(volts / np.abs(volts))).real, axis=0)


def with_error_bars(results: Results, sigma_v: Floats) -> Results:
    """A table of `voltage_v` with the ends of its 95 % intervals."""
    volts, status = results.values["voltage_v"], results.status.copy()
    status[np.isfinite(volts) & np.isnan(sigma_v)] = NO_ERROR_BAR
    ends = {"min_voltage_v": volts - FACTOR_95 * sigma_v, "max_voltage_v": volts + FACTOR_95 * sigma_v}
    return replace(results, values=results.values | ends, status=status)
