from dataclasses import replace

import numpy as np
import pytest

from feederlens import InputError
from feederlens.estimation.joint.estimator import estimate_jointly
from feederlens.estimation.wlav.estimator import estimate_by_wlav
from feederlens.network.phases import as_matrix
from feederlens.network.reduction import tree_to_learn
from tests import reference
from tests.feeders import busy_loads, in_the_field, path_error_pct, street


def jointly(tree, readings, structure, shapes=None):
    return estimate_jointly(shapes, tree, readings, None, structure).estimate


both = pytest.mark.parametrize("learn", [jointly, estimate_by_wlav])
TREE = tree_to_learn(street(), relearn=True)
SIDE_BY_SIDE = 0.004j * np.array([[0, 1, -2], [1, 0, 1], [-2, 1, 0]])


def changed(change):
    lines = [
        replace(e, impedance_ohm=as_matrix(change(e.id, np.array(e.impedance_ohm)))) for e in street().lines
    ]
    return replace(street(), lines=tuple(lines))


GRIDS = {
    "lengths": changed(lambda name, z: z * (1.4 if name.startswith("main") else 0.7)),
    "transposed": street(),
    "untransposed": changed(lambda name, z: z + SIDE_BY_SIDE if name == "main-2" else z),
    "diagonal": changed(lambda name, z: np.diag(z.diagonal() * (1 + 0.03 * np.arange(len(z))))),
}


def solved(grid):
    return reference.solve(grid, busy_loads(600, 9, peak_w=6000), 235)


def main_2(grid):
    (found,) = (each for each in grid.lines if each.id == "main-2")
    order = np.argsort(list(found.phases))
    return np.array(found.impedance_ohm)[np.ix_(order, order)]


@both
@pytest.mark.parametrize("structure", GRIDS)
def test_each_structure_learns_a_feeder_that_has_it(learn, structure):
    grid = GRIDS[structure]
    exact = solved(grid)
    model = learn(TREE, exact, structure=structure, shapes=street()).model
    # Without coupling, nothing tells the main's phase c from that of the one service beyond it.
    shown = slice(2 if structure == "diagonal" else 3)
    assert main_2(model)[shown] == pytest.approx(main_2(grid)[shown], abs=2e-4)
    assert not model.doubts
    model = learn(TREE, in_the_field(exact), structure=structure, shapes=street()).model
    assert path_error_pct(model, grid).max() < 4
    assert not model.doubts


@both
@pytest.mark.parametrize(
    ("structure", "true"),
    [("diagonal", "transposed"), ("transposed", "untransposed"), ("lengths", "diagonal")],
)
def test_a_structure_that_the_readings_contradict_is_a_doubt(learn, structure, true):
    model = learn(TREE, in_the_field(solved(GRIDS[true])), structure=structure, shapes=street()).model
    assert any(f'contradict the structure "{structure}"' in doubt for doubt in model.doubts)


@both
def test_lengths_without_cables_and_an_unknown_structure_are_refused(learn, street_truth):
    shapes = replace(street(), lines=street().lines[:-1])
    with pytest.raises(InputError, match='1 line: "s6"'):
        learn(TREE, street_truth, structure="lengths", shapes=shapes)
    with pytest.raises(InputError, match="lengths, transposed"):
        learn(TREE, street_truth, structure="round")
