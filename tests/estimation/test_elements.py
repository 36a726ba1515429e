"""What every method makes of a feeder's supply, its loads between phases, and its meters' classes."""

from dataclasses import replace

import numpy as np
import pytest

from feederlens import estimate
from feederlens.network.feeder import without_impedances
from feederlens.network.phases import as_matrix, from_sequences
from feederlens.network.supply import Supply
from feederlens.workflows.estimate import METHODS
from tests import reference
from tests.feeders import busy_loads, chain, in_the_field, meter, path_error_pct, street

FAMILIES = ("joint", "bci", "regression", "wlav")
GIVEN = Supply(given_ohm=as_matrix(from_sequences(0.01 + 0.03j, 0.008 + 0.025j)))


def with_sensors(feeder, **keys):
    return replace(feeder, meters=tuple(replace(each, **keys) for each in feeder.meters))


@pytest.mark.parametrize("method", METHODS)
def test_a_given_impedance_of_the_supply_passes_into_the_model(method, chain_truth):
    feeder, seen = replace(without_impedances(chain()), supply=GIVEN), in_the_field(chain_truth[:200])
    model = estimate(feeder, seen, method=method).model
    assert model.supply == GIVEN
    assert all(line.origin == "learnt" for line in model.lines)


@pytest.fixture(scope="module")
def with_a_welder():
    """Only the sum of its two rows counts, and here one of them has it all."""
    feeder = replace(street(), meters=(*street().meters, meter("welder", "p2", "bc", between_phases=True)))
    return feeder, reference.solve(feeder, busy_loads(400, 11) * [*[1] * 9, 2, 0], 235)


@pytest.mark.parametrize("method", FAMILIES)
def test_a_load_between_phases_leaves_the_paths_right(method, with_a_welder):
    feeder, truth = with_a_welder
    model = estimate(feeder, truth, method=method, relearn=True).model
    # BCI takes the load's two voltages as 120° apart, and the others solve for the angle.
    assert path_error_pct(model, feeder).max() < (0.5 if method == "bci" else 0.05)
    assert not model.doubts


@pytest.mark.parametrize("method", FAMILIES)
@pytest.mark.parametrize("class_pct", [0.5, 2.0])
def test_with_no_noise_a_paths_error_bar_is_its_meters_class_for_power(method, class_pct, chain_truth):
    feeder = with_sensors(chain(), power_accuracy_pct=class_pct)
    values = estimate(feeder, chain_truth, method=method, relearn=True).paths.values
    assert values["max_r_ohm"] / values["r_ohm"] - 1 == pytest.approx([1.96 * class_pct / 300] * 4, rel=0.15)


@pytest.fixture(scope="module")
def snapshots():
    """Half-hour means of power, with the voltages of an instant at which each load was elsewhere."""
    rng, mean_va = np.random.default_rng(0), busy_loads(600, 4, peak_w=2000)
    swing_w = rng.choice([-1, 1], mean_va.shape) * np.sqrt(1000 * np.abs(mean_va))
    means, instants = (reference.solve(chain(), each, 238) for each in (mean_va, mean_va + swing_w))
    time = means.time[0] + 30 * (means.time - means.time[0])
    return replace(means, time=time, meters=replace(means.meters, voltage_v=instants.meters.voltage_v))


@pytest.mark.parametrize("method", FAMILIES)
def test_snapshots_are_a_misfit_only_if_they_are_not_declared(method, snapshots):
    assert estimate(chain(), snapshots, method=method, relearn=True, as_read=True).model.doubts
    declared = with_sensors(chain(), voltage_sampling="snapshot")
    found = estimate(declared, snapshots, method=method, relearn=True, as_read=True)
    assert not found.model.doubts
    values, true_ohm = found.paths.values, 0.2 * np.arange(1, 5)
    assert (np.abs(values["r_ohm"] - true_ohm) < 1.5 * (values["max_r_ohm"] - values["r_ohm"])).all()
