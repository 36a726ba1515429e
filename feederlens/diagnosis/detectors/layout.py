"""A meter on another bus than its file says: its voltage follows a current otherwise than the tree allows.

What that leaves is often within the meter's class, and yet its path comes out wrong by a fifth or more.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from feederlens.diagnosis.residuals import Examination
from feederlens.errors import quoted
from feederlens.measurements import meter_errors
from feederlens.measurements.findings import Finding
from feederlens.network.reduction import used_phases

SIGMAS = 7.0  # every pair of meters on a phase is tried, and chance alone reaches about 4
LEAST_OHM, LEAST_SHARE = 0.003, 0.05  # of the longer path: meters' errors in power explain less
MOST_UNREAD = 0.2  # of a meter's power, or of its reactive power


def misplaced(seen: Examination) -> Iterator[Finding]:
    """The pair of meters between which the model is most clearly wrong, if there is one."""
    tree, found = seen.tree, []
    if seen.readings.interpolated or (np.isnan(seen.values[:, :-3, 1:]).mean(axis=0) > MOST_UNREAD).any():
        return  # currents that are smeared or stood in for leave such signs too
    path_ohm = (seen.impedance_ohm[:, tree.phase, tree.phase].real * tree.feeds).sum(axis=0)
    for phase in used_phases(tree):
        on = np.flatnonzero(tree.phase == phase)
        on = on[[tree.connections[each].meter.metered for each in on]]
        amps, weight = seen.current_a[:, on].real, seen.weight[:, on]
        amps, pull = amps - amps.mean(axis=0), weight * np.nan_to_num(seen.error_v[:, on])
        pull -= weight * pull.sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-12)
        trust = np.maximum(weight.T @ amps**2, 1.0)  # (voltmeters, currents), as is the next
        ohms = pull.T @ amps / trust
        least = np.maximum(LEAST_OHM, LEAST_SHARE * np.maximum.outer(path_ohm[on], path_ohm[on]))
        for own, other in np.argwhere((np.abs(ohms) > least) & (np.abs(ohms) * np.sqrt(trust) > SIGMAS)):
            left = (pull[:, own] - weight[:, own] * ohms[own, other] * amps[:, other]) * amps[:, other]
            sigma = abs(ohms[own, other]) * np.sqrt(
                trust[own, other] / meter_errors.persistence(left[:, None])
            )
            if sigma > SIGMAS and own != other:
                found.append((sigma, seen.meters[on[own]], seen.meters[on[other]], ohms[own, other]))
    if found:
        sigma, meter, beside, ohm = max(found)
        detail = (
            f"The voltage at {quoted(meter)} falls by {abs(ohm):.3f} V {'more' if ohm > 0 else 'less'} for "
            f"each ampere at {quoted(beside)} than the feeder's layout allows, by {sigma:.0f} standard "
            "deviations. One of them, or a meter near them, may be on another bus."
        )
        yield Finding("fault", "misfit", meter, seen.readings.time[0], detail)
