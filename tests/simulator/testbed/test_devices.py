"""The simulated devices, as other people's clients see them."""

import asyncio
import struct

import numpy as np
import pytest
from dsmr_parser import telegram_specifications
from dsmr_parser.clients.protocol import DSMRProtocol
from dsmr_parser.parsers import TelegramParser
from hypothesis import given, settings
from hypothesis import strategies as st
from pymodbus.client import AsyncModbusTcpClient

from feederlens import InputError
from feederlens.agents.runtime.runner import until
from feederlens.simulator.testbed.devices import MeterDevice
from feederlens.simulator.testbed.faces import modbus_answer
from feederlens.simulator.testbed.serving import serve_meters
from tests.feeders import street
from tests.meters import NOON_S, PATIENCE_S, first_reading, same
from tests.meters import THREE_PHASE_VALUES as VALUES


async def with_device(use, values=VALUES):
    device = MeterDevice(len(values[0]))
    device.values = np.array(values, float)
    async with asyncio.timeout(PATIENCE_S), device.listening("127.0.0.1", 0):
        return await use(device)


async def test_pymodbus_reads_an_eastron_and_a_sunspec_meter():
    async def read(device):
        async with AsyncModbusTcpClient("127.0.0.1", port=device.modbus_port, timeout=PATIENCE_S) as client:
            eastron = await client.read_input_registers(0, count=30)
            chain = await client.read_holding_registers(40_000, count=108)
            refused = await client.read_input_registers(500, count=2), await client.write_register(0, 1)
            return (
                client.convert_from_registers(eastron.registers, client.DATATYPE.FLOAT32),
                client.convert_from_registers(chain.registers, client.DATATYPE.INT16),
                [each.exception_code for each in refused],
            )

    floats, words, refusals = await with_device(read)
    same([floats[0:3], floats[6:9], floats[12:15]], VALUES)
    assert floats[3] == pytest.approx(6.764, abs=1e-3)  # 1552.4 VA at 229.5 V
    assert struct.pack(">2h", *words[:2]) == b"SunS"
    assert words[70:72] == [203, 105]
    model = np.array(words[72:])
    same([model[at : at + 3] * 10.0 ** model[factor] for at, factor in ((6, 13), (17, 20), (27, 30))], VALUES)
    assert refusals == [2, 1]


async def test_dsmr_parser_reads_a_telegram():
    async def read(device):
        loop, found = asyncio.get_running_loop(), []
        parser = TelegramParser(telegram_specifications.SWEDEN)
        port, _ = await loop.create_connection(
            lambda: DSMRProtocol(loop, parser, telegram_callback=found.append), "127.0.0.1", device.p1_port
        )
        await until(lambda: device.p1_readers)
        device.send_telegram(NOON_S)
        await until(lambda: found)
        port.close()
        return found[0]

    parsed = await with_device(read)

    def each(name):
        return np.array([float(getattr(parsed, f"INSTANTANEOUS_{name.format(n)}").value) for n in (1, 2, 3)])

    same(each("VOLTAGE_L{}"), VALUES[0])
    for kind, expected in (("ACTIVE", VALUES[1]), ("REACTIVE", VALUES[2])):
        same(1000 * (each(kind + "_POWER_L{}_POSITIVE") - each(kind + "_POWER_L{}_NEGATIVE")), expected)


async def test_a_heads_large_power_and_a_missing_value_get_through_modbus():
    values = [[231.4], [-123_450], [np.nan]]

    async def read(device):
        text = f"modbus://127.0.0.1:{device.modbus_port}?tick=1&map="
        return await asyncio.gather(*(first_reading(text + name, "6") for name in ("eastron", "sunspec")))

    same(np.array(await with_device(read, values))[:, :, 2:], [values] * 2)


@settings(derandomize=True, deadline=None, database=None)
@given(
    st.binary(min_size=1)
    | st.tuples(st.integers(3, 4), st.integers(0, 65535), st.integers(0, 130)).map(
        lambda each: struct.pack(">BHH", *each)
    )
)
def test_any_modbus_request_gets_an_answer_that_fits_a_frame(request):
    answer = modbus_answer(request, np.array(VALUES))
    assert len(answer) == (2 if answer[0] & 0x80 else 2 + answer[1]) <= 253


@pytest.mark.parametrize(
    ("ticks", "given", "said"),
    [
        (1, {}, "two or more ticks"),
        (2, {"meters": ["shp"]}, "Did you mean"),
        (2, {"lockstep": True}, "--broker"),
        (2, {"port": 65_535}, "each meter takes two"),
    ],
)
def test_what_cannot_be_served_is_refused(ticks, given, said, street_truth):
    with pytest.raises(InputError, match=said):
        serve_meters(street(), street_truth[:ticks], **given)
