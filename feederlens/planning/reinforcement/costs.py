"""From a voltage drop to years, and from years to money, as in doi:10.1109/ACCESS.2016.2551369."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from feederlens.errors import InputError
from feederlens.network.arrays import Bools, Floats

PAST = "already past the limit"
NEVER = "the limit is never reached"

Rule = tuple[Callable[[Floats], Bools], str]  # which values are sound, and how to say so
POSITIVE: Rule = (lambda value: value > 0, "must be above 0")
NOT_NEGATIVE: Rule = (lambda value: value >= 0, "must not be negative")
TERMS: dict[str, Rule] = {
    "min_voltage_v": POSITIVE,
    "growth_pct": (
        lambda value: (value >= 0) & (value <= 100),
        "must be from 0 to 100 % a year: demand that falls never reaches the limit",
    ),
    "discount_pct": (lambda value: (value >= 0) & (value <= 100), "must be from 0 to 100 % a year"),
    "investment": POSITIVE,
}


def check_terms(terms: Mapping[str, float]) -> None:
    for name, value in terms.items():
        sound, advice = TERMS[name]
        if not (np.isfinite(value) and sound(np.array(value))):
            raise InputError(f"{name} is {value:g}, but {advice}.")


def years_to_limit(room: Floats, growth_pct: Floats | float) -> Floats:
    """log(room) / log(1 + growth): until demand is `room` times today's. It is 0 for a room of 1 or less."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(room > 1, np.log(room) / np.log1p(np.divide(growth_pct, 100) + 0.0), 0.0)


def present_cost(investment: Floats | float, years: Floats, discount_pct: Floats | float) -> Floats:
    """The present value, investment / (1 + discount)^years. It is 0 for a limit that is never reached."""
    finite = np.isfinite(years)
    discount = np.exp(-np.where(finite, years, 0) * np.log1p(np.divide(discount_pct, 100)))
    return np.asarray(investment * finite * discount)
