"""The range of each field in the rows that agents exchange."""

import math

import numpy as np
import pytest

from feederlens.agents.protocol.messages import BadMessageError, Body
from feederlens.agents.protocol.rows import blank, currents_layout

LAYOUT = currents_layout(1)


def block_with(name, value):
    rows = blank(LAYOUT, np.arange(2))
    rows[name][-1, ..., -1] = value
    return Body({"rows": rows.tobytes()}).block(LAYOUT)


@pytest.mark.parametrize(
    ("name", "value"),
    [("voltage_v", math.nan), ("current_a", -40j), ("low_v", -math.inf), ("high_v", math.nan)],
)
def test_a_gap_an_export_no_bound_and_a_contradiction_are_all_taken(name, value):
    np.testing.assert_equal(block_with(name, value).rows[name].flat[-1], value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("voltage_v", 0),
        ("current_a", 1e30j),
        ("doubt_a2", -1),
        ("doubt_a2", math.nan),
        ("low_v", math.inf),
        ("high_v", -math.inf),
        ("excess_a", math.nan),
    ],
)
def test_one_impossible_value_spoils_its_block(name, value):
    with pytest.raises(BadMessageError, match="out of range"):
        block_with(name, value)
