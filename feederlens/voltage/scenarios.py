"""Scenarios that add load or generation on top of what the meters read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.network.arrays import Complexes
from feederlens.network.feeder import Feeder, meter_columns


@dataclass(frozen=True)
class Addition:
    power_va: complex  # at each meter, shared equally among its phases
    meters: tuple[str, ...] | None = None  # None for all


@dataclass(frozen=True)
class Scenario:
    name: str
    additions: tuple[Addition, ...]


def added_power(feeder: Feeder, scenario: Scenario) -> Complexes:
    """(connections,) in VA."""
    columns = meter_columns(feeder)
    power = np.zeros(len(feeder.connections), complex)
    for addition in scenario.additions:
        for meter in columns if addition.meters is None else dict.fromkeys(addition.meters):
            power[columns[meter]] += addition.power_va / len(columns[meter])
    return power
