"""A meter that publishes JSON on a broker, which need not be the agents' own."""

from __future__ import annotations

import secrets
from collections.abc import AsyncGenerator
from urllib.parse import unquote

from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.sources.json_meters import decode, read_field_map, shelly, tasmota
from feederlens.agents.sources.map_file import map_name
from feederlens.agents.sources.notices import Notices
from feederlens.agents.sources.samples import Device, DeviceError, Sample
from feederlens.agents.sources.spec import Spec
from feederlens.broker.client import Client
from feederlens.broker.failures import NoConnectionError

_BUILT_IN = {"shelly": shelly, "tasmota": tasmota}


def mqtt_device(spec: Spec, notices: Notices) -> Device:
    url = spec.url()
    topic = unquote(url.path[1:])
    if not topic or set(topic) & set("#+\0"):
        spec.refuse(f"give one meter's topic, with no wildcard, as in {spec.kind}://HOST/tele/plug/SENSOR.")
    address = broker_address(f"{spec.kind}://{url.netloc}", spec.text("credentials"))
    name = map_name(spec, tuple(_BUILT_IN))
    pick = _BUILT_IN.get(name) or read_field_map(name)

    async def samples() -> AsyncGenerator[Sample, None]:
        try:
            # A broker evicts the older of two clients with one id, and gateways are often cloned.
            async with Client(address, f"feederlens-{secrets.token_hex(6)}") as client:
                if await client.subscribe({topic: 0}):
                    raise DeviceError("the broker refused the subscription")
                heard = False
                async for message in client.messages():
                    if message.retain:  # of any age, and sent again at every connection
                        continue
                    try:
                        sample = decode(message.payload, pick)
                    except DeviceError as error:
                        notices.fault("message", f"A message {error}, and is left out.")
                        continue
                    if sample:
                        heard = True
                        yield sample
                    elif not heard:  # later ones are the device's other news
                        notices.fault("fields", f"A message has none of the fields of map={name}.")
        except NoConnectionError as error:
            raise DeviceError(str(error)) from None

    return samples
