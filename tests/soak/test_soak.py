"""The soak's short form."""

from dataclasses import replace

import pytest

from tests.brokers import KINDS
from tests.feeders import chain
from tests.soak.soak import LIMITS, soak


@pytest.mark.parametrize("kind", KINDS)
def test_kills_and_cuts_lose_no_reading_and_break_no_interval(kind, tmp_path):
    feeder = chain(3, own=0.05 + 0.03j)
    feeder = replace(feeder, meters=tuple(replace(meter, **LIMITS) for meter in feeder.meters))
    evidence, mishaps = soak(feeder, kind, tmp_path, kills=4)
    assert mishaps == {"broker kills": 1, "head kills": 1, "meter kills": 2, "cuts": 2}
    assert evidence.faults() == {}

    # The same evidence, spoilt in each way, must be found at fault.
    (first, *others), message = evidence.stored, evidence.intervals[-1]
    changed = (*first[:3], first[3] + 0.1, *first[4:])
    too_high = message | {"min_voltage_v": [[250.0] for _ in message["time"]]}
    for fault, spoilt in {
        "lost": {"stored": others},
        "stored twice": {"stored": [first, first, *others]},
        "of a wrong value": {"stored": [changed, *others], "committed": [changed, *others]},
        "broken interval": {"intervals": [*evidence.intervals, too_high]},
        "never bounded": {"intervals": []},
    }.items():
        assert list(replace(evidence, **spoilt).faults()) == [fault]
