"""What is expected of a supply before any reading."""

from __future__ import annotations

import numpy as np

from feederlens.estimation.parameters import SupplyPrior
from feederlens.network.arrays import Floats
from feederlens.network.feeder import Feeder
from feederlens.network.phases import sequences
from feederlens.network.supply import Nameplate

# A usual transformer has 4 kVA for each home, a short-circuit voltage of 4.5 % and a load loss of 1.2 %. The
# network above adds about a fifth. These are its R1 and X1 times its homes, at 230 V.
HOME_OHM, HOME_VOLTAGE_V = 0.6 + 2.0j, 230.0
FEWEST_HOMES = 25  # a file with fewer is more often a part of a substation than a whole one
LINK_OHM = 0.0005  # the tails and fuses between a transformer and its busbar, which no nameplate has
# Of a nameplate's own figure. A short-circuit voltage may be 10 % off, and resistance goes with heat.
PLATE_R_SHARE, PLATE_X_SHARE = 0.2, 0.1
EXACT_OHM = 1e-7  # holds a supply that is given, while the trunk below it is learnt
UPSTREAM_SHARE = 0.2  # of the transformer's impedance, where nothing is given of the network above


def is_to_be_learnt(feeder: Feeder) -> bool:
    """As with a line, an impedance that is given or was learnt earlier stays. A nameplate is only a prior."""
    supply = feeder.supply
    return not (supply and (supply.learnt.known if supply.learnt else supply.given_ohm))


def supply_prior(feeder: Feeder, *, with_trunk: bool) -> SupplyPrior:
    """`with_trunk` says that the supply includes lines, whose R0 is several times their R1."""
    if feeder.supply and not is_to_be_learnt(feeder):
        given_ohm = _parts(*sequences(feeder.supply.impedance_ohm))
        return SupplyPrior(given_ohm, np.zeros(4), np.full(4, EXACT_OHM), np.zeros(4))
    if feeder.supply and feeder.supply.nameplate:
        return _from_nameplate(feeder.supply.nameplate)
    homes = max(len(feeder.meters), FEWEST_HOMES)
    usual_ohm = HOME_OHM / homes * (feeder.nominal_voltage_v / HOME_VOLTAGE_V) ** 2
    r_ohm, x_ohm = usual_ohm.real, usual_ohm.imag
    zero_ratio, zero_sigma = (2.0, 1.0) if with_trunk else (1.0, 0.5)
    return SupplyPrior(
        mean_ohm=np.array([r_ohm * (1 + with_trunk), 0, x_ohm, 0]),
        ratio=np.array([0, zero_ratio, 0.3 * with_trunk, 1.0]),
        sigma_ohm=np.array([r_ohm * (1 + 2 * with_trunk), LINK_OHM, x_ohm / 2, LINK_OHM]),
        sigma_ratio=np.array([0, zero_sigma, 0.3, 0.5]),
    )


def _parts(positive_ohm: complex, zero_ohm: complex) -> Floats:
    return np.array([positive_ohm.real, zero_ohm.real, positive_ohm.imag, zero_ohm.imag])


def _from_nameplate(plate: Nameplate) -> SupplyPrior:
    unknown_ohm = UPSTREAM_SHARE * plate.transformer_ohm * (plate.upstream_short_circuit_mva is None)
    positive, zero = plate.transformer_ohm + plate.upstream_ohm + unknown_ohm, plate.zero_sequence_ohm
    mean_ohm = _parts(positive, zero)
    # A fault level is a planner's figure, and changes with how the network above is switched.
    above = plate.upstream_ohm / 2 + unknown_ohm
    variance = (mean_ohm * np.repeat([PLATE_R_SHARE, PLATE_X_SHARE], 2)) ** 2 + LINK_OHM**2
    sigma_ohm = np.sqrt(variance + np.array([above.real, 0, above.imag, 0]) ** 2)
    return SupplyPrior(mean_ohm, np.zeros(4), sigma_ohm, np.zeros(4))
