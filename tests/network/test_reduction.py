from dataclasses import replace

import numpy as np
import pytest

from feederlens import InputError
from feederlens.network.reduction import path_impedances, reduce
from feederlens.network.topology import cut_off_notes, supplied
from tests.feeders import feeder, line, meter, street


def test_reduction_merges_lines_in_series_and_drops_dead_ends():
    by_id = {each.id: each for each in reduce(street()).lines}
    assert sorted(by_id) == ["main-1a..main-1b", "main-2", "s1", "s2", "s3", "s4", "s6", "spur"]
    merged = by_id["main-1a..main-1b"]
    assert (merged.from_bus, merged.to_bus, merged.merged) == ("sub", "p1", ("main-1a", "main-1b"))
    assert merged.impedance_ohm[0] == pytest.approx((0.03 + 0.016j, 0.01 + 0.004j, 0.01 + 0.004j))
    assert (by_id["s2"].from_bus, by_id["s2"].to_bus) == ("p1", "h2")


def test_path_impedance_is_the_sum_of_the_self_impedances():
    assert path_impedances(reduce(street())).real == pytest.approx(
        [0.06, 0.07, 0.1, 0.1, 0.1, 0.17, 0.17, 0.12, 0.09]
    )


def test_a_line_keeps_only_the_phases_in_use_from_a_matrix_in_any_order():
    matrix = ((3, 0.1, 0.2), (0.1, 1, 0.3), (0.2, 0.3, 2))
    given = replace(line("l", "sub", "h", "cab"), impedance_ohm=matrix)
    (reduced,) = reduce(feeder([given], [meter("m", "h", "cb")])).lines
    assert (reduced.phases, reduced.impedance_ohm) == ("bc", ((2, 0.2), (0.2, 3)))


def test_a_given_line_is_not_merged_with_one_to_be_learnt():
    lines = [line("x", "sub", "p", own=0.1), line("y", "p", "q"), line("z", "q", "h")]
    assert [each.id for each in reduce(feeder(lines, [meter("m", "h")])).lines] == ["x", "y..z"]


def test_a_merged_id_never_takes_one_of_the_users():
    lines = [line("y", "sub", "q"), line("z", "q", "h"), line("y..z", "sub", "g")]
    ids = [each.id for each in reduce(feeder(lines, [meter("m", "h"), meter("n", "g")])).lines]
    assert ids == ["y..z'", "y..z"]


@pytest.mark.parametrize(
    ("extra", "named"),
    [
        (line("tie", "h1", "h4"), {"tie", "s1", "s4", "spur", "main-2"}),
        (line("twin", "p1", "p2", "abc"), {"twin", "main-2"}),
        (line("back", "p1", "sub", "b"), {"back", "main-1a", "main-1b"}),
    ],
)
def test_a_loop_is_refused_by_the_names_of_its_own_lines(extra, named):
    looped = replace(street(), lines=(*street().lines, extra))
    with pytest.raises(InputError, match="radial") as error:
        reduce(looped)
    assert {each.id for each in looped.lines if f'"{each.id}"' in str(error.value)} == named


def test_a_phase_that_does_not_reach_a_meter_is_cut_off():
    lines = [line("x", "sub", "p", "ab"), line("y", "p", "h", "abc"), line("island", "u", "v")]
    grid = feeder(lines, [meter("far", "v"), meter("m", "h", "abc")])
    assert supplied(grid).tolist() == [False, True, True, False]
    assert np.array_equal(reduce(grid).columns, [1, 2])
    assert cut_off_notes(grid) == ['No result for 2 meters cut off from the head: "far", "m".']
