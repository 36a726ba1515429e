"""A model as planning sees it: the coupling, its error, and the currents that have a rating."""

from __future__ import annotations

from dataclasses import dataclass
from math import isfinite

import numpy as np

from feederlens.errors import InputError, counted, named, quoted
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.error_draws import spread
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.network.lines import user_ids
from feederlens.network.phases import PHASES
from feederlens.network.reduction import reduce
from feederlens.network.topology import cut_off_notes
from feederlens.powerflow.routes import Routes
from feederlens.powerflow.solver import PowerFlow
from feederlens.voltage.caveats import FIXED_HEAD, assumption_notes
from feederlens.voltage.error_bars import ErrorBars
from feederlens.voltage.sectors import DEFAULT_LIMIT_A

PLAUSIBLE = (0.5, 1.5)  # of nominal: a voltage beyond these is a meter's fault, or no supply at all
UNSURE = "unsure model"


@dataclass(frozen=True, eq=False)
class Ratings:
    """Limits on sums of the connections' currents: a row for each phase of a line or of the transformer."""

    members: Floats  # (rows, connections): 1 where the connection's current flows through it
    size: Floats  # (rows,) in amperes, but in volt-amperes for the transformer
    head_phase: tuple[int | None, ...]  # the transformer's phase; None for a line
    names: tuple[str, ...]

    def limit_a(self, head_v: Floats) -> Floats:
        """(..., rows), from the head's voltages, (..., 3)."""
        limit = np.tile(self.size, (*head_v.shape[:-1], 1))
        for row, phase in enumerate(self.head_phase):
            if phase is not None:
                limit[..., row] /= head_v[..., phase]
        return limit


class Network:
    """Every array is over the connections that the head supplies, which `columns` picks from all."""

    def __init__(self, model: Feeder) -> None:
        self.model = model
        routes = Routes(model)
        self.flow, self.columns, lines = PowerFlow.of(model, routes), routes.columns, routes.lines
        self.coupling_ohm = self.flow.zbus.matrix.T
        if not len(self.columns):
            raise InputError(f"The head of {quoted(model.name)} supplies no meter.")
        self.connections = [model.connections[column] for column in self.columns]
        self.phase = connection_phases(model)[self.columns]
        self.places = [f"{quoted(meter.id)} phase {phase}" for meter, phase in self.connections]
        self.ratings = self._ratings()

        fuses = np.array([[meter.max_export_a, meter.max_import_a] for meter, _ in self.connections], float)
        self.fuse_a: Floats = np.nan_to_num(fuses, nan=DEFAULT_LIMIT_A).T  # (2, connections): export, import

        self.errors_ohm: Complexes | None = None  # (connections, draws, connections): by the drop's place
        self._bars = ErrorBars(routes, self.flow)
        self.sigma_ohm: Floats = np.zeros(self.coupling_ohm.shape)  # the size of each coupling's error
        if not self._bars.exact:
            self.errors_ohm = self._bars.zbus_errors.matrix.swapaxes(0, 1).astype(np.complex64, order="C")
            self.sigma_ohm = spread(np.abs(self.errors_ohm), axis=1).T
        self.notes = [*assumption_notes(model, lines), FIXED_HEAD]
        if blind := user_ids(line for line in lines if line.origin != "given" and not line.sigma_ohm):
            self.notes.append(
                f"No margin is kept for the error of {counted(len(blind), 'line')} learnt or assumed with no "
                f"uncertainty: {named(blind)}."
            )
        # An assumed reactance alone is no cause: its uncertainty is in the margin.
        self.unsure = bool(model.doubts or blind) or any(line.origin == "assumed" for line in lines)
        self.notes += cut_off_notes(model)
        self.fuse_notes = []
        if ids := {m.id: None for m, _ in self.connections if None in (m.max_import_a, m.max_export_a)}:
            self.fuse_notes.append(
                f"{DEFAULT_LIMIT_A:g} A stands in for max_import_a or max_export_a at "
                f"{counted(len(ids), 'meter')}: {named(ids)}. Give their fuses."
            )

    def plausible(self, voltage_v: Floats) -> Floats:
        """NaN in place of each voltage that no supplied connection could have."""
        low, high = (share * self.model.nominal_voltage_v for share in PLAUSIBLE)
        return np.where((low <= voltage_v) & (voltage_v <= high), voltage_v, np.nan)

    def sigma_v(self, power_va: Complexes, head_v: Floats) -> Floats:
        """(ticks, connections): each voltage's standard deviation; zero where the model gives none."""
        if self._bars.exact:
            return np.zeros(power_va.shape)
        return np.nan_to_num(self._bars.sigma_v(power_va, head_v))

    def _ratings(self) -> Ratings:
        rows: dict[bytes, tuple[Floats, float, int | None, str]] = {}
        if any(line.rating_a is not None for line in self.model.lines):
            tree = reduce(self.model)
            for feeds, run in zip(tree.feeds, tree.members, strict=True):
                rated = [(line.rating_a, line.id) for line in run if line.rating_a is not None]
                for phase in np.unique(self.phase[feeds]) if rated else ():
                    members, (size, line_id) = feeds & (self.phase == phase), min(rated)
                    # Of the lines that carry one and the same current, only the weakest can bind.
                    if (key := members.tobytes()) not in rows or size < rows[key][1]:
                        name = f"rating of line {quoted(line_id)} phase {PHASES[phase]}"
                        rows[key] = (members.astype(float), size, None, name)
        found = list(rows.values())
        if (rating_va := self.model.head.rating_va) is not None:
            windings = len({phase for line in self.model.lines for phase in line.phases} or PHASES)
            for at in map(int, np.unique(self.phase)):
                name = f"rating of the transformer phase {PHASES[at]}"
                found.append(((self.phase == at).astype(float), rating_va / windings, at, name))
        return Ratings(
            np.array([row[0] for row in found]).reshape(-1, len(self.phase)),
            np.array([row[1] for row in found], float),
            tuple(row[2] for row in found),
            tuple(row[3] for row in found),
        )


def as_sentence(prefix: str) -> str:
    """The marks that start a status, such as "unsure model; ", in the form that starts a summary."""
    return prefix and f"{prefix.removesuffix('; ').capitalize()}. "


def check_band(low_v: float, high_v: float, nominal_v: float, what: str = "The voltage band") -> None:
    if not (isfinite(low_v) and isfinite(high_v) and low_v < high_v):
        raise InputError(f"{what} must run from a lower voltage to a higher, not {low_v:g} to {high_v:g} V.")
    if low_v < PLAUSIBLE[0] * nominal_v or high_v > PLAUSIBLE[1] * nominal_v:
        raise InputError(
            f"{what}, {low_v:g} to {high_v:g} V, is far from the feeder's nominal {nominal_v:g} V. "
            "Give volts from phase to neutral."
        )
