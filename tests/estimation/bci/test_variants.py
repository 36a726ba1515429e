from dataclasses import replace

import numpy as np
import pytest

import feederlens
from feederlens import InputError
from feederlens.estimation.bci.batch import estimate_by_bci
from feederlens.measurements.readings import Channels
from feederlens.network.reduction import tree_to_learn
from tests import reference
from tests.feeders import (
    busy_loads,
    chain,
    feeder,
    in_the_field,
    line,
    meter,
    path_error_pct,
    path_ohm,
    street,
    with_meters,
)

OPTIONS = [
    {"variant": "lbci"},
    {"variant": "lbci-old"},
    {"regularisation": 0.1},
    {"total_least_squares": True},
    {"variant": "lbci", "regularisation": 0.1, "total_least_squares": True},
]
every_form = pytest.mark.parametrize("options", OPTIONS, ids=str)


def learn(grid, readings, **options):
    return estimate_by_bci(tree_to_learn(grid, relearn=True), readings, **options)


def impedances(found):
    return np.array([each.impedance_ohm[0][0] for each in found.model.lines])


def by_the_paper(readings, mu, *, linear, x_over_r=None):
    """Algorithms 1 and 4 on a chain, with each column's mean taken out for the meters' offsets."""
    volts = np.column_stack([readings.head.voltage_v[:, 0], readings.meters.voltage_v])
    drawn = (readings.meters.active_power_w - 1j * readings.meters.reactive_power_var) / volts[:, 1:]
    parts = np.array([1, 1j] if x_over_r is None else [1 + 1j * x_over_r])
    found, j = [], 0
    for n in reversed(range(drawn.shape[1])):
        j, turn = j + drawn[:, n], 0
        columns = np.outer(j - j.mean(), parts)
        matrix = np.vstack([columns.real, np.sqrt(mu) * columns.imag])
        for _ in range(30):
            fall = volts[:, n] * np.cos(turn) - volts[:, n + 1]
            z = np.linalg.lstsq(matrix, np.append(fall, 0 * fall), rcond=None)[0] @ parts
            turn = 0 if linear else np.arcsin((j * z).imag / volts[:, n])
        found.insert(0, z)
        j = j * np.exp(-1j * turn)
    return np.array(found)


@pytest.mark.parametrize("x_over_r", [None, 0.7])
@pytest.mark.parametrize(
    ("variant", "given", "mu"),
    [("lbci", None, 1), ("lbci-old", None, 0), ("lbci", 0.2, 0.2), ("lbci-old", 0.2, 0.2), ("bci", 0.2, 0.2)],
)
def test_on_a_chain_each_form_solves_the_papers_equations(variant, given, mu, x_over_r, chain_truth):
    found = learn(chain(x_over_r=x_over_r), chain_truth, variant=variant, regularisation=given)
    expected = by_the_paper(chain_truth, mu, linear=variant != "bci", x_over_r=x_over_r)
    assert impedances(found) == pytest.approx(expected, rel=2e-4)
    assert np.abs(expected - (0.2 + 0.14j)).max() > 5e-4  # so plain bci would not pass


def test_lbci_with_no_regulariser_is_lbci_old(chain_truth):
    without = learn(chain(), chain_truth, variant="lbci", regularisation=0)
    assert without.model.lines == learn(chain(), chain_truth, variant="lbci-old").model.lines


def test_lbci_old_is_close_on_a_three_phase_tree_of_short_lines(street_truth):
    found = learn(street(), street_truth, variant="lbci-old")
    assert 0.01 < path_error_pct(found.model, street()).max() < 1


def test_total_least_squares_is_exact_on_perfect_readings(street_truth):
    found = learn(street(), street_truth, total_least_squares=True)
    assert path_error_pct(found.model, street()).max() < 0.05
    assert not found.model.doubts


def test_total_least_squares_takes_out_what_noisy_currents_take_off_an_impedance():
    grid = feeder(
        [line("l", "sub", "h", own=0.4 + 0.1j)], [meter("m", "h", voltage_accuracy_pct=1, max_import_a=300.0)]
    )
    rng, ticks = np.random.default_rng(0), 4000
    truth = reference.solve(
        grid, rng.uniform(0, 2000, (ticks, 1)) + 1j * rng.uniform(-900, 900, (ticks, 1)), 235
    )
    sigma_v = 230 * np.hypot(1, 0.2) / 300  # of the difference; the current's is 1 A
    volts = truth.meters.voltage_v[:, 0]
    head_v = 235 + rng.normal(0, sigma_v, ticks)
    j = (truth.meters.active_power_w - 1j * truth.meters.reactive_power_var)[:, 0] / volts
    j += rng.normal(size=ticks) + 1j * rng.normal(size=ticks)
    read = with_meters(
        truth, active_power_w=(volts * j.real)[:, None], reactive_power_var=(-volts * j.imag)[:, None]
    )
    read.head.voltage_v[:, 0] = head_v

    table = np.column_stack([j.real, -j.imag, (head_v - volts) / sigma_v])
    least = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)[2][-1]
    expected = -sigma_v * complex(*least[:2]) / least[2]
    found = learn(grid, read, variant="lbci-old", total_least_squares=True)
    assert impedances(found) == pytest.approx([expected], rel=0.005)
    assert impedances(learn(grid, read, total_least_squares=True)) == pytest.approx([0.4 + 0.1j], rel=0.04)
    assert impedances(learn(grid, read)).real < 0.36
    assert any(note.startswith("Total least squares takes") for note in found.notes)


@pytest.mark.parametrize(
    ("options", "cause"), [({"variant": "lbci"}, "regularisation of 1"), ({"variant": "lbci-old"}, "angles")]
)
def test_a_bias_beyond_the_error_bars_is_a_doubt_that_stays_with_the_model(options, cause, chain_truth):
    found = learn(chain(), chain_truth, **options)
    (doubt,) = found.model.doubts
    assert cause in doubt
    assert '"l1"' in doubt
    assert doubt in found.notes[-1]
    with pytest.warns(feederlens.FeederlensWarning, match="Do not rely"):
        feederlens.whatif(found.model, chain_truth[:1])


def test_short_lines_raise_no_doubt_of_lbci_old():
    grid = chain(own=0.02 + 0.014j)
    read = in_the_field(reference.solve(grid, busy_loads(600, 4), 235))
    assert learn(grid, read, variant="lbci-old").notes == learn(grid, read).notes


@every_form
@pytest.mark.parametrize("seed", range(2))
def test_error_bars_hold_the_truth_whatever_the_bias(options, seed, street_truth):
    true = {each.id: each.impedance_ohm[0][0] for each in street().lines}
    for each in learn(street(), in_the_field(street_truth, seed), **options).model.lines:
        error = each.impedance_ohm[0][0] - sum(true[name] for name in each.merged or [each.id])
        assert abs(error.real) < 4 * each.sigma_ohm[0][0].real
        assert abs(error.imag) < 4 * each.sigma_ohm[0][0].imag


@every_form
def test_paths_are_the_models_own_and_their_intervals_hold_the_truth(options, chain_truth):
    found = learn(chain(), chain_truth, **options)
    paths, true = found.paths.values, path_ohm(chain())
    assert paths["r_ohm"] + 1j * paths["x_ohm"] == pytest.approx(path_ohm(found.model))
    for name, part in (("r_ohm", true.real), ("x_ohm", true.imag)):
        for value in (part, paths[name]):
            assert ((paths[f"min_{name}"] < value) & (value < paths[f"max_{name}"])).all()


def test_a_regulariser_does_not_pass_for_knowledge_of_reactance():
    truth = reference.solve(chain(), busy_loads(300, 4, peak_w=2000).real * (1 + 0.33j), 235)
    assert learn(chain(), in_the_field(truth), variant="lbci").model.lines[-1].x_assumed


@every_form
def test_too_few_ticks_give_assumed_values_with_no_error_bar(options, street_truth):
    lines = learn(street(), street_truth[:5], **options).model.lines
    assert {(each.origin, each.sigma_ohm) for each in lines} == {("assumed", None)}


@every_form
def test_a_silent_meter_an_idle_one_and_no_head_leave_finite_values(options, street_truth):
    values = street_truth.meters.stack()
    values[:, 8], values[:, 0, 1:], values[:, 1, 2] = np.nan, 0, 0
    head = Channels.unstack(np.full((600, 3, 3), np.nan))
    found = learn(street(), replace(street_truth, meters=Channels.unstack(values), head=head), **options)
    assert np.isfinite(impedances(found)).all()
    assert {each.id: each.origin for each in found.model.lines}["s6"] == "assumed"


@every_form
def test_given_impedances_stay_as_they_are(options, street_truth):
    lines = tuple(replace(e, impedance_ohm=None) if e.id == "s4" else e for e in street().lines)
    tree = tree_to_learn(replace(street(), lines=lines), relearn=False)
    by_id = {each.id: each for each in estimate_by_bci(tree, street_truth, **options).model.lines}
    assert by_id["main-2"] == street().lines[2]
    assert abs(by_id["s4"].impedance_ohm[0][0].real - 0.05) < 4 * by_id["s4"].sigma_ohm[0][0].real


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"variant": "fbci"}, "bci or lbci or lbci-old"),
        *(({"regularisation": mu}, "from 0 to 1") for mu in (-0.1, 1.5, np.nan, np.inf)),
    ],
)
def test_bad_options_are_refused(options, text, chain_truth):
    with pytest.raises(InputError, match=text):
        learn(chain(), chain_truth, **options)
