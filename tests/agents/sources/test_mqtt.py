import asyncio
import json
from contextlib import suppress

import pytest
from numpy import nan

from feederlens.agents.runtime.runner import alongside
from feederlens.agents.sources.json_meters import decode, read_field_map, shelly, tasmota
from feederlens.broker.address import parse_url
from feederlens.broker.client import Client
from feederlens.broker.failures import NoConnectionError
from tests.brokers import publish, real_broker
from tests.meters import NONE, first_reading, minute_of, same

VOLTS, WATTS = [229.5, 236.1, 232.8], [400, -1200, 300]
CHANNELS = [
    {"voltage": volts, "act_power": watts, "aprt_power": 1.25 * abs(watts)}
    for volts, watts in zip(VOLTS, WATTS, strict=True)
]
EM = {
    f"{phase}_{key}": value
    for phase, each in zip("abc", CHANNELS, strict=True)
    for key, value in each.items()
}


def minute(document, pick, options="", meter="shop"):
    return minute_of(decode(json.dumps(document).encode(), pick).values, options, meter)


@pytest.mark.parametrize(
    "document",
    [
        EM,
        {"method": "NotifyStatus", "params": {"ts": 1.5, "em:0": EM}},
        {f"em1:{number}": each for number, each in enumerate(CHANNELS)},
    ],
)
def test_a_shelly_has_reactive_power_only_when_its_sign_is_given(document, caplog):
    same(minute(document, shelly), [VOLTS, WATTS, NONE])
    assert "reactive=lagging" in caplog.text
    same(minute(document, shelly, "reactive=leading")[2], [-300, -900, -225])


def test_a_shelly_of_one_phase():
    same(minute(CHANNELS[1], shelly, meter="6")[:, 2], [236.1, -1200, nan])


def test_tasmotas_unsigned_reactive_power_is_not_taken_as_lagging():
    energy = {"Voltage": VOLTS, "Power": WATTS, "ReactivePower": [300, 900, 225]}
    same(minute({"Time": "2026-06-01T14:00:00", "ENERGY": energy}, tasmota), [VOLTS, WATTS, NONE])
    same(minute({"ENERGY": {"Voltage": 231.5, "Power": 60}}, tasmota, meter="1")[:2, 0], [231.5, 60])
    same(minute({"ENERGY": {"Voltage": VOLTS, "Power": 60}}, tasmota)[1], NONE)


def test_a_field_map_follows_pointers_and_scales(tmp_path):
    (tmp_path / "map.toml").write_text(
        'format = 1\n[voltage_v]\npath = "/a~1b/1"\n[active_power_w]\npath = "/in.kW"\nscale = 1000\n'
        '[export_power_w]\npath = "/out"\nscale = 1000\n'
    )
    document = {"a/b": [0, "231.5"], "in.kW": 0, "out": 1.5}
    same(minute(document, read_field_map(tmp_path / "map.toml"), meter="1")[:2, 0], [231.5, -1500])


async def test_two_gateways_read_one_topic_past_a_stale_message_and_a_restart(caplog):
    async def device(broker):
        for restarted in (False, True):
            async with Client(parse_url(broker.url), "meter") as client:
                with suppress(NoConnectionError):
                    while restarted or caplog.text.count("is not JSON") < 2:
                        await publish(
                            client, "home/em:0", json.dumps(EM).encode() if restarted else b"Online"
                        )
                        await asyncio.sleep(0.1)
            await asyncio.to_thread(broker.restart)

    with real_broker("mosquitto") as broker:
        async with Client(parse_url(broker.url), "meter") as client:
            await publish(client, "home/em:0", json.dumps(EM | {"a_voltage": 250.5}).encode(), retain=True)
        text = f"{broker.url}/home/em:0?map=shelly&tick=1"
        async with alongside(device(broker)):
            found = await asyncio.gather(first_reading(text), first_reading(text))
        same(found, [[VOLTS, WATTS, NONE]] * 2)
    assert caplog.text.count("Trying again") == 2
