"""Balanced loads show a cable's positive sequence, and nothing of its zero sequence."""

from dataclasses import replace

import numpy as np
import pytest

import feederlens
from feederlens.estimation.parameters import Unknowns
from feederlens.estimation.passivity import likeliest_passive
from feederlens.network.lines import Line
from feederlens.network.phases import as_matrix, from_sequences
from tests import feeders, reference

Z1, Z0 = 0.1 + 0.04j, 0.4 + 0.15j


def cable(positive=Z1, zero=Z0):
    line = Line("main", "sub", "end", "abc", as_matrix(from_sequences(positive, zero)))
    return feeders.feeder([line], [feeders.meter("works", "end", "abc")])


def read(balanced):
    """The meter's three gains differ, so a balanced load seems to have a little current in the neutral."""
    power = feeders.busy_loads(400, 3, peak_w=9000)
    return feeders.in_the_field(reference.solve(cable(), power[:, [0, 0, 0]] if balanced else power, 235.0))


@pytest.fixture(scope="module", params=["joint", "bci", "regression", "wlav"])
def of_balanced(request):
    return feederlens.estimate(cable(), read(balanced=True), method=request.param, relearn=True)


def test_the_zero_sequence_is_assumed_with_bars_that_hold_the_truth(of_balanced):
    (line,) = of_balanced.model.lines
    own, mutual = line.impedance_ohm[0][:2]
    assert (line.origin, line.z0_assumed, of_balanced.model.doubts) == ("learnt", True, ())
    assert (own - mutual).real == pytest.approx(Z1.real, rel=0.03)
    assert mutual.real > 0
    paths = of_balanced.paths.values
    assert (paths["min_r_ohm"] < 0.2).all()  # (R0 + 2·R1) / 3
    assert (paths["max_r_ohm"] > 0.2).all()


def test_the_mark_is_kept_in_the_file_and_results_warn_of_it(of_balanced, tmp_path):
    feederlens.write_feeder(tmp_path / "model.toml", of_balanced.model)
    with pytest.warns(feederlens.FeederlensWarning) as caught:
        feederlens.intervals(feederlens.read_feeder(tmp_path / "model.toml"), read(balanced=True))
    assert any('assumed zero sequence of 1 line: "main"' in str(each.message) for each in caught)


def test_only_the_positive_sequence_is_compared_with_the_file(of_balanced):
    said = feederlens.compare(cable(zero=5 * Z0), of_balanced.model)
    assert "0.1000 ohm in the file" in said
    assert "shows no error in the file" in said
    assert "outside the model's 95 % interval on 3" in feederlens.compare(cable(1.3 * Z1), of_balanced.model)


def test_unbalanced_loads_show_the_zero_sequence():
    model = feederlens.estimate(cable(), read(balanced=False), relearn=True).model
    assert not model.lines[0].z0_assumed
    assert "0.3333 ohm in the file" in feederlens.compare(cable(zero=2 * Z0), model)


def test_an_r0_below_r1_meets_it_at_their_weighted_mean():
    unknowns = Unknowns([replace(cable().lines[0], impedance_ohm=None)])
    values = likeliest_passive(unknowns, np.array([0.3, 0.1, 0.05, 0.05]), np.diag([1.0, 3.0, 1, 1]), None)
    assert values == pytest.approx([0.25, 0.25, 0.05, 0.05])
