"""What lies above a simulated feeder: a transformer, and a source that wanders."""

from __future__ import annotations

from dataclasses import replace
from math import sqrt

import numpy as np

from feederlens.errors import quoted, warn
from feederlens.network.arrays import Floats, Ints
from feederlens.network.feeder import Feeder, connection_phases
from feederlens.network.supply import Nameplate, Supply
from feederlens.simulator.physics.households import ACTIVITY, wander

LEVEL = 1.02  # of nominal: transformers are set high, to leave room for the drop
RATINGS_KVA = (100, 160, 250, 400, 630, 800, 1000)  # the usual sizes
HOME_VA = 4000.0  # what a planner allows for each home, after diversity
SHORT_CIRCUIT_VOLTAGE_PCT, LOAD_LOSS = (
    4.0,
    0.011,
)  # usual in oil-filled units; the loss is a share of the rating
UPSTREAM_RATIO = 150  # the fault level above, over the rating: it adds about a sixth to the impedance

# Of the source's voltage. It sags with the town's demand and rises with its sun, and so with the feeder's.
DAILY_SWING, SUN_RISE = 0.016, 0.006
COMMON_WANDER, COMMON_PACE_MIN = 0.003, 20
OWN_WANDER, OWN_PACE_MIN = 0.001, 5  # of each phase by itself


def with_a_supply(feeder: Feeder) -> Feeder:
    """With its own, or else with a typical one and a warning."""
    if feeder.supply is None:
        feeder = with_typical_supply(feeder)
        warn(
            f"{quoted(feeder.name)} has no supply, so it is simulated behind a typical transformer of "
            f"{(feeder.rating_va or 0) / 1000:,.0f} kVA."
        )
    return feeder


def with_typical_supply(feeder: Feeder) -> Feeder:
    """With a transformer of the head's rating, or else the smallest that serves the busiest phase."""
    each_va = [max(HOME_VA, abs(meter.load_w or 0)) / len(meter.phases) for meter, _ in feeder.connections]
    needed_kva = 3 * np.bincount(connection_phases(feeder), each_va).max() / 1000
    size_kva = next((each for each in RATINGS_KVA if each >= needed_kva), round(needed_kva))
    rating_kva = float(feeder.head.rating_va / 1000 if feeder.head.rating_va else size_kva)
    plate = Nameplate(
        rating_kva,
        SHORT_CIRCUIT_VOLTAGE_PCT,
        load_loss_w=round(1000 * LOAD_LOSS * rating_kva),
        secondary_voltage_v=round(sqrt(3) * LEVEL * feeder.nominal_voltage_v, 1),
        upstream_short_circuit_mva=UPSTREAM_RATIO * rating_kva / 1000,
    )
    return replace(feeder, supply=Supply(plate))


def wandering_source_v(feeder: Feeder, minute: Ints, sun: Floats, rng: np.random.Generator) -> Floats:
    """(ticks, 3) at these minutes from a midnight, about the supply's usual voltage. `sun` is (ticks,)."""
    minutes = int(minute[-1]) + 1
    busy = np.interp(minute / 60, np.arange(24) + 0.5, ACTIVITY, period=24)
    common = SUN_RISE * sun - DAILY_SWING * (busy - ACTIVITY.mean()) / np.ptp(ACTIVITY)
    common += COMMON_WANDER * wander(minutes, COMMON_PACE_MIN, rng)[minute]
    own = np.column_stack([OWN_WANDER * wander(minutes, OWN_PACE_MIN, rng)[minute] for _ in range(3)])
    usual_v = feeder.source_voltage_v if feeder.supply else LEVEL * feeder.nominal_voltage_v
    return np.asarray(usual_v * (1 + common[:, None] + own))
