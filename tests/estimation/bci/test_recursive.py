"""Recursive BCI, as the meter agents run it, against the paper's batch algorithm."""

from dataclasses import replace

import numpy as np
import pytest

from tests import reference
from tests.agent_network import Network
from tests.feeders import busy_loads, chain, street, with_meters


def batch_bci(readings, x_over_r=None):
    """Algorithms 3 and 4 of Iakovlev, Evans and Mareels, with a constant for the voltmeters' offset."""
    volts = np.column_stack([readings.head.voltage_v[:, 0], readings.meters.voltage_v])
    drawn = (readings.meters.active_power_w - 1j * readings.meters.reactive_power_var) / volts[:, 1:]
    found, current = [], 0
    for n in range(drawn.shape[1], 0, -1):
        current, near, far, cosine = current + drawn[:, n - 1], volts[:, n - 1], volts[:, n], 1
        basis = np.array([1, 1j] if x_over_r is None else [1 + 1j * x_over_r])
        columns = np.column_stack([(current[:, None] * basis).real, np.ones(len(far))])
        for _ in range(30):
            z = np.linalg.lstsq(columns, near * cosine - far)[0][:-1] @ basis
            cosine = np.sqrt(1 - ((current * z).imag / near) ** 2)
        found.insert(0, z)
        current = current * np.exp(-1j * np.angle(far + current * z))
    return found


def reported(network):
    for agent in network.meters.values():
        network.send(agent.report())
    lines = {line["id"]: line for message in network.published("lines") for line in message["lines"]}
    return [lines[name] for name in sorted(lines)]


def impedances(network):
    return [complex(line["r_ohm"], line["x_ohm"]) for line in reported(network)]


@pytest.mark.parametrize("x_over_r", [None, 0.7])
@pytest.mark.parametrize("block", [1, None], ids=["tick by tick", "in blocks"])
def test_each_agent_reaches_the_batch_answer_for_its_own_line(x_over_r, block, chain_truth, tmp_path):
    assert batch_bci(chain_truth, x_over_r) == pytest.approx([0.2 + 0.14j] * 4, rel=1e-6)
    network = Network(chain(x_over_r=x_over_r), tmp_path)
    network.play(chain_truth, block)
    assert impedances(network) == pytest.approx(batch_bci(chain_truth, x_over_r), rel=2e-4)
    assert [line["x_over_r"] for line in reported(network)] == pytest.approx([0.7] * 4, rel=1e-3)
    assert {line["origin"] for line in reported(network)} == {"learnt"}


@pytest.mark.parametrize("x_over_r", [None, 0.7])
def test_with_noise_it_stays_within_half_the_batch_answers_own_error(x_over_r, chain_truth, tmp_path):
    noise = np.random.default_rng(5).normal(0, 0.1, (600, 4)) + np.array([0.5, -0.4, 0.2, 0])
    noisy = with_meters(chain_truth, voltage_v=chain_truth.meters.voltage_v + noise)
    network = Network(chain(x_over_r=x_over_r), tmp_path)
    network.play(noisy)
    # The batch answer's own error: two voltmeters' noise, over the spread of the least current and √ticks.
    error_ohm = 0.1 * np.sqrt(2) / (np.std(noisy.meters.active_power_w[:, 3] / 230) * np.sqrt(600))
    assert np.real(impedances(network)) == pytest.approx(
        np.real(batch_bci(noisy, x_over_r)), abs=error_ohm / 2
    )


def test_spikes_are_rejected_from_the_first_readings_on(chain_truth, tmp_path):
    volts = chain_truth.meters.voltage_v.copy()
    volts[[2, 9, 40, 41, 300], [3, 1, 0, 2, 3]] += [25, -12, 30, -5, 8]
    network = Network(chain(), tmp_path)
    network.play(with_meters(chain_truth, voltage_v=volts))
    assert impedances(network) == pytest.approx([0.2 + 0.14j] * 4, rel=0.003)


def test_forgetting_follows_a_joint_that_corrodes(chain_truth, tmp_path):
    worse = replace(chain(), lines=(*chain().lines[:3], chain(own=0.3 + 0.14j).lines[3]))
    later = reference.solve(worse, busy_loads(1200, 4, seed=9, peak_w=2500), 238)
    later = replace(later, time=later.time + np.timedelta64(600, "m"))
    found = []
    for days in (0.1, 30):
        network = Network(chain(), tmp_path / str(days), half_life_days=days)
        network.play(chain_truth, 20)
        network.play(later, 20)
        found.append(impedances(network)[3].real)
    assert found[0] == pytest.approx(0.3, rel=0.01)
    assert found[1] == pytest.approx((0.2 * 600 + 0.3 * 1200) / 1800, rel=0.05)


def test_on_a_three_phase_tree_every_line_has_one_agent_that_reports_it(street_truth, tmp_path):
    network = Network(street(), tmp_path)
    network.play(street_truth)
    true = {line.id: line.impedance_ohm[0][0] for line in street().lines}
    lines = reported(network)
    assert sorted(name for line in lines for name in line["lines"]) == sorted(set(true) - {"dead-end"})
    expected = [sum(true[name] for name in line["lines"]) for line in lines]
    # By itself, the agent behind "s4" cannot tell that line from the spur, and its error bar says so.
    errors = np.abs(np.array(impedances(network)) - expected)
    assert [line["id"] for line, error in zip(lines, errors, strict=True) if error > 1e-4] == ["s4"]
    assert (errors < [2 * line["r_sigma_ohm"] for line in lines]).all()
