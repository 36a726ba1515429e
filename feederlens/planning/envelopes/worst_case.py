"""Each constraint's worst mix of use, by exact power flow.

Coupling between phases has both signs, and the signs turn with the voltages' angles. So each constraint
climbs to a corner of its own, by the conditional gradient (Frank-Wolfe) method: solve the power flow, take
the exact gradient there, and move to the corner where that points.
Single precision makes this three times as quick, and is good to a tenth of a millivolt.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from feederlens.network.arrays import Complexes, Floats, Ints
from feederlens.network.error_draws import SIGMAS
from feederlens.planning.envelopes.constraints import NONE, Constraints
from feederlens.planning.envelopes.operating_region import OperatingRegion
from feederlens.planning.network import Network
from feederlens.powerflow import sensitivities
from feederlens.powerflow.solver import SINGLE_PRECISION_V

MOST_PASSES = 60  # of the power flow: a loading that needs more is too near collapse to allow
MOST_CLIMBS = 6
WORTH_CLIMBING = 1e-3  # volts or amperes
# A constraint can have several local worsts, as far apart as the angles between voltages can turn.
TURN_RAD = 0.25
TURNS = np.exp(1j * TURN_RAD * np.array(list(product((1, -1), repeat=3)))).astype(np.complex64)
# Nearer ones lie where a customer's two sides almost tie, and its own swing would tip the balance.
NUDGE_RAD = 0.07
NUDGES = np.exp(1j * NUDGE_RAD * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])).astype(np.complex64)
ALIGNED = 0.2  # the cosine from which a current counts as flowing the way that its constraint fears


class Point(NamedTuple):
    """Where some constraints stand. Each array has a row for each."""

    value: Floats  # the magnitude times the constraint's sense, with the margins; inf for no solution
    gradient: Complexes  # (constraints, connections), as `OperatingRegion` takes it
    source_gradient: Floats  # (constraints, 3)
    volts: Complexes  # (constraints, connections)

    def take(self, rows: Ints) -> Point:
        return Point._make(each[rows] for each in self)

    def put(self, rows: Ints, other: Point) -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs


class Basis(NamedTuple):
    """What one tick's readings show of the source, and what they leave unknown of the loads."""

    range_v: Floats  # (2, 3): the lowest and the highest that it may have
    errors_v: Floats  # (draws, 3): how it errs with the model through which it was found
    loads_margin: Floats  # (constraints,) in volts or amperes: for the homes with no meter


class WorstCases:
    """The search for one tick. It starts each time from where it last ended."""

    def __init__(
        self, network: Network, constraints: Constraints, basis: Basis, idle: OperatingRegion
    ) -> None:
        self._network, self._constraints, self._basis = network, constraints, basis
        self._source_v = source_v = basis.range_v
        self._on_phase = np.eye(3, dtype=np.float32)[network.phase]
        rows = np.arange(len(constraints.sense))
        feared = constraints.sense * constraints.direction
        gradient = feared[:, None] * constraints.weights / source_v[0, network.phase]
        source = np.where((constraints.voltage != NONE)[:, None], self._on_phase[constraints.voltage], 0.0)
        volts = np.tile(source_v[0, network.phase].astype(np.complex64), (len(rows), 1))
        self.idle = Point(
            np.zeros(len(rows)), gradient.astype(np.complex64), source * constraints.sense[:, None], volts
        )
        self.now = self._climb(rows, idle, self.idle)

    def follow(self, rows: Ints, region: OperatingRegion) -> bool:
        """Move these constraints to their worst in a new region. False, unmoved, if one has no solution."""
        found = self._climb(rows, region, self.now.take(rows))
        if solved := bool(np.isfinite(found.value).all()):
            self.now.put(rows, found)
        return solved

    def search(self, rows: Ints, region: OperatingRegion) -> bool:
        """Climb again from several other starts, and keep whatever is worse than `follow` found."""
        constraints, phase = self._constraints, self._network.phase
        starts = np.concatenate(
            [
                self.now.gradient[rows, None] * NUDGES[:, phase],
                self.idle.gradient[rows, None] * TURNS[:, phase],
            ],
            axis=1,
        )
        wanted = np.repeat((constraints.voltage[rows] != NONE)[:, None], starts.shape[1], axis=1)
        wanted[:, [0, len(NUDGES), -1]] = True  # a current has only two worsts: leading, and lagging
        at, turn = np.nonzero(wanted)
        again, gradient = rows[at], starts[at, turn]
        # Many starts point to one corner, or to that of the first, which `follow` has solved.
        power = region.worst(gradient, constraints.exports[again], constraints.imports[again])
        fresh = np.array(list({(at[n], power[n].tobytes()): n for n in reversed(range(len(at)))}.values()))
        if not len(fresh := fresh[turn[fresh] > 0]):
            return True
        again = again[fresh]
        found = self._climb(again, region, self.now.take(again)._replace(gradient=gradient[fresh]))
        if not np.isfinite(found.value).all():
            return False
        order = np.lexsort((-found.value, again))
        best = order[np.unique(again[order], return_index=True)[1]]
        best = best[found.value[best] > self.now.value[again[best]]]
        self.now.put(again[best], found.take(best))
        return True

    def _climb(self, rows: Ints, region: OperatingRegion, start: Point) -> Point:
        sides = self._constraints.exports[rows], self._constraints.imports[rows]
        power = region.worst(start.gradient, *sides)
        source = np.where(start.source_gradient > 0, self._source_v[1], self._source_v[0])
        point = self._solve(rows, power, source, start.volts)
        highest, ceiling = point.value.copy(), np.full(len(rows), np.inf)
        going = np.flatnonzero(np.isfinite(point.value))
        for climb in range(MOST_CLIMBS):
            here = point.take(going)
            move = region.worst(here.gradient, sides[0][going], sides[1][going]) - power[going]
            shift = np.where(here.source_gradient > 0, self._source_v[1], self._source_v[0]) - source[going]
            gain = (here.gradient * move.conj()).real.sum(axis=1) + (here.source_gradient * shift).sum(axis=1)
            # Where the worst lies between corners the constraint is concave, and its tangent bounds it.
            bound = here.value + gain
            ceiling[going] = np.minimum(np.where(ceiling[going] < here.value, np.inf, ceiling[going]), bound)
            more = np.flatnonzero(gain > WORTH_CLIMBING)
            if not len(more) or climb == MOST_CLIMBS - 1:
                break
            going, step = going[more], 1 / max(climb, 1)
            power[going] += step * move[more]
            source[going] += step * shift[more]
            point.put(going, self._solve(rows[going], power[going], source[going], here.volts[more]))
            highest[going] = np.maximum(highest[going], point.value[going])
            going = going[np.isfinite(highest[going])]
        return point._replace(value=np.maximum(highest, ceiling))

    def _solve(self, rows: Ints, power_va: Complexes, source_v: Floats, volts: Complexes) -> Point:
        network, constraints = self._network, self._constraints
        flow, own_v = network.flow, source_v[:, network.phase]
        volts = flow.phasors(
            power_va, source_v, start_v=volts, tolerance_v=SINGLE_PRECISION_V, most_passes=MOST_PASSES
        )
        amps = flow.currents(power_va, volts)
        if len(failed := np.flatnonzero(np.isnan(volts[:, 0]))):
            volts[failed], amps[failed] = own_v[failed], 0

        watched, sense = constraints.voltage[rows], constraints.sense[rows]
        direction = constraints.direction[rows]
        own = np.where((watched != NONE)[:, None], self._on_phase[watched], 0.0)
        total = (own * source_v).sum(axis=1) + (constraints.weights[rows] * amps).sum(axis=1)
        size = np.abs(total)
        along = np.where(direction * total.real > ALIGNED * size, total / np.maximum(size, 1e-300), direction)
        factor = sense * along.conj()
        value, weights = sense * size, factor[:, None].astype(np.complex64) * constraints.weights[rows]
        value = value + self._basis.loads_margin[rows]
        if network.zbus_draws_ohm is not None and len(at := np.flatnonzero(watched != NONE)):
            frame = along[at, None].conj()
            sigma_v, by_amps = _model_error(
                network.zbus_draws_ohm, watched[at], amps[at] * frame, self._basis.errors_v.T[network.phase]
            )
            # Loads of constant power draw more as the voltage falls, which deepens an error.
            sigmas = SIGMAS * np.maximum(own_v[at, watched[at]] / size[at], 1.0) ** 2
            value[at] += sigmas * sigma_v
            weights[at] += sigmas[:, None] * frame * by_amps
        value[failed] = np.inf

        by_power, by_source = sensitivities.gradient(flow, volts, amps, weights)
        return Point(value, by_power, own * factor.real[:, None] + by_source, volts)


def _model_error(
    errors_ohm: Complexes, watched: Ints, amps: Complexes, source_errors_v: Floats
) -> tuple[Floats, Complexes]:
    """Some voltages' standard deviations, and their gradients by `amps`, which are in each one's frame.

    A voltage's error is its source's, (connections, draws), less that of its drop.
    """
    # The rows that watch one connection share its draws, so they go into one product.
    places, group = np.unique(watched, return_inverse=True)
    order = np.argsort(group, kind="stable")
    slot = np.empty(len(group), np.intp)
    slot[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    packed = np.zeros((len(places), slot.max() + 1, amps.shape[1]), np.complex64)
    packed[group, slot] = np.conj(amps)
    draws = (errors_ohm if len(places) == len(errors_ohm) else errors_ohm[places]).view(np.float32)
    drawn_v = packed.view(np.float32) @ draws.swapaxes(1, 2)
    drawn_v -= source_errors_v[places, None]
    sigma_v = np.sqrt(np.square(drawn_v).mean(axis=2, keepdims=True))
    gradient = (drawn_v / (drawn_v.shape[2] * np.maximum(sigma_v, 1e-12))) @ draws
    return sigma_v[group, slot, 0], gradient.view(np.complex64)[group, slot]
