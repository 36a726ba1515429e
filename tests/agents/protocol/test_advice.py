from dataclasses import replace

import numpy as np
import pytest

from feederlens.agents.head.advice import advise
from feederlens.agents.protocol.advice import Advice
from feederlens.agents.protocol.messages import BadMessageError, Codec
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import READINGS_LAYOUT, blank
from feederlens.diagnosis.corrections import Flip, Offset, Period, Restart, Shift
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.measurements.findings import Finding
from feederlens.network.reduction import tree_to_learn
from tests import reference
from tests.agent_network import Network
from tests.feeders import START, busy_loads, chain, path_error_pct, with_meters

ROLES = Roles(tree_to_learn(chain(), relearn=True))
CODEC = Codec("", "digest")


def advice(correction, element="m2", until=None):
    return advise(ROLES, [Hypothesis(Finding("fault", "some", element, START, "", until), correction)])


def spoilt(given):
    return [meter for meter, each in given.items() if each.spoils(Advice())]


def test_a_reversed_meter_flips_its_power_and_all_who_saw_its_current_or_voltage_start_anew():
    given = advice(Flip("m2", Period(), "a"))
    assert spoilt(given) == ["m1", "m2", "m3"]
    rows = blank(READINGS_LAYOUT, np.array([0]))
    rows["voltage_v"], rows["active_power_w"], rows["reactive_power_var"] = 230, 5, 2
    assert given["m2"].apply(rows)[0].tolist()[2].tolist() == [-5, 5, 5]
    assert given["m1"].apply(rows).tobytes() == rows.tobytes()


def test_a_mended_meter_is_no_longer_corrected_and_what_was_learnt_meanwhile_goes():
    before = advice(Flip("m2", Period(), "a"))["m2"]
    after = advice(Flip("m2", Period(end_ms=5), "a"), until=START)["m2"]
    assert not after.said and after.spoils(before)
    assert not Advice().spoils(after) and not after.spoils(after)


def test_neighbours_forget_what_they_learnt_under_a_sign_that_the_head_takes_back():
    assert Advice().spoils(advice(Flip("m2", Period(), "a"))["m1"])


def test_a_correction_that_is_taken_back_spoils_what_was_learnt_under_it():
    assert Advice().spoils(Advice("a")) and Advice().spoils(Advice(causes=("flip:1",)))
    assert not Advice().spoils(Advice(causes=("1",)))


def test_what_an_agent_cannot_correct_is_left_out():
    assert advice(Shift("m2", Period(), 60_000))["m2"].said == "its readings are left out"
    offset = advice(Offset("m2", Period()))
    assert (offset["m2"].said, spoilt(offset)) == ("its voltage is left out", [])


def test_a_changed_line_spoils_only_its_span():
    assert spoilt(advice(Restart(np.array([2, 3]), 0, np.zeros((0, 2))), "l3")) == ["m3"]


def test_advice_outlives_the_wire_and_the_disk_and_nonsense_is_refused():
    one = Advice("ac", True, False, ("x",))
    assert (
        Advice.read(CODEC.unpack(one.pack(CODEC, "m", retain=True))) == Advice.from_json(one.to_json()) == one
    )
    for wrong in (replace(one, flip="aa"), replace(one, flip="z"), replace(one, causes=(1,))):
        with pytest.raises(BadMessageError):
            Advice.read(CODEC.unpack(wrong.pack(CODEC, "m", retain=True)))


def test_a_reversed_meter_is_alerted_and_corrected_and_the_edge_model_comes_right(tmp_path):
    head_v = np.random.default_rng(0).normal(238, 1, 900)
    truth = reference.solve(chain(), busy_loads(900, 4, peak_w=2500), head_v)
    sign, meters = np.array([1, -1, 1, 1]), truth.meters
    wrong = with_meters(
        truth,
        active_power_w=meters.active_power_w * sign,
        reactive_power_var=meters.reactive_power_var * sign,
    )
    network = Network(chain(), tmp_path, states=True)
    network.play(wrong[:500])
    assert path_error_pct(network.learn().edge.model, chain()).max() > 10
    (finding,) = network.published("alerts")[-1]["findings"]
    assert (finding["kind"], finding["element"]) == ("reversed", "m2")

    assert "sign of its power" in network.restart("m2").condition()["corrects"]
    network.play(wrong[500:])
    learnt = network.learn()
    assert path_error_pct(learnt.edge.model, chain()).max() < 0.1
    assert path_error_pct(learnt.joint.model, chain()).max() < 0.1
