"""What provisioned users can and cannot do on each real broker, with each way to log in."""

import asyncio
import json
import socket
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest

from feederlens.agents.provisioning.provision import provision
from feederlens.agents.runtime.credentials_file import broker_address
from feederlens.agents.runtime.runner import until
from feederlens.broker.client import Client, Message
from feederlens.broker.credentials import Credentials
from feederlens.broker.failures import NoConnectionError
from feederlens.broker.link import Link
from feederlens.broker.topics import HEAD_AGENT, Packet, topic
from tests.brokers import HOST, KINDS, free_port, provisioned_broker, publish
from tests.feeders import feeder, line, meter

WAIT_S = 60
NAME = 'elm "st." #1'
# Down one line from the head. Each one's parent and anchor is the one before, and its standby is beside it.
IDS = ["house", "House", "..", "a/b #+", "%c%u", 'say "x"\ntopic #', "*.>", "@head", "é $HOME\\"]
FIRST, SECOND, LAST = IDS[0], IDS[1], IDS[-1]
ROOT = topic(NAME, None, "").removesuffix("/+/")
WILDCARDS = ["#", "+/#", f"{ROOT}/#", f"{ROOT}/+/+", f"{ROOT}/+/currents", f"{ROOT}/*/>", "$SYS/#", "$MQTT/#"]
PRIVATE_KINDS = ["readings", "currents", "bounds", "sums"]


def row_of_houses():
    lines = [line(f"l{n}", f"b{n - 1}" if n else "sub", f"b{n}", "a", 0.05 + 0.01j) for n in range(len(IDS))]
    return feeder(lines, [meter(name, f"b{n}", "a") for n, name in enumerate(IDS)], name=NAME)


def site_in(folder, kind, **settings):
    done = provision(row_of_houses(), folder, hosts=[HOST], port=free_port(), **settings)

    def address(who, url=done.url):
        place = {HEAD_AGENT: "head", None: "operator"}.get(who) or done.gateways[who]
        return broker_address(url, folder / place / "credentials.toml")

    return SimpleNamespace(folder=folder, address=address, broker=provisioned_broker(kind, folder), kind=kind)


@pytest.fixture(
    scope="module", params=[(kind, login) for kind in KINDS for login in ("password", "certificate")], ids=str
)
def site(request, tmp_path_factory):
    site = site_in(tmp_path_factory.mktemp("site"), request.param[0], login=request.param[1])
    with site.broker.running():
        yield site


async def refusal(address):
    with pytest.raises(NoConnectionError) as error:
        async with Client(address, "refused"):
            pass
    return str(error.value)


def changed(address, **credentials):
    return replace(address, credentials=replace(address.credentials, **credentials))


async def heard(client, last):
    """All that arrives before this payload. It is sent last, so nothing has to be waited out."""
    found = {}
    async with asyncio.timeout(WAIT_S):
        async for message in client.messages():
            if message.payload == last:
                break
            found[message.topic] = message.payload
    return found


async def publish_as(address, topics, payload, retain=False):
    """Each on a connection of its own, as a broker may hang up on what it denies."""
    for name in topics:
        async with Client(address, f"{payload.hex()}{hash(name)}") as client:
            with suppress(NoConnectionError, TimeoutError):
                await asyncio.wait_for(publish(client, name, payload, retain), 5)


async def overheard(site, reader, senders, filters, last):
    """Of what each sender retains before the reader subscribes, and of what it sends afterwards."""
    kinds = [*PRIVATE_KINDS, "intervals"]
    async with AsyncExitStack() as stack:
        clients = {who: await stack.enter_async_context(Client(site.address(who), "s")) for who in senders}

        async def send(payload, retain):
            for who, client in clients.items():
                for kind in kinds:
                    await publish(client, topic(NAME, who, kind), payload, retain)

        await send(b"retained", True)
        listener = await stack.enter_async_context(Client(site.address(reader), "listener"))
        exact = [topic(NAME, who, kind) for who in senders for kind in kinds]
        await listener.subscribe(dict.fromkeys([*filters, *exact, topic(NAME, *last)], 1))
        await send(b"live", False)
        await publish_as(site.address(last[0]), [topic(NAME, *last)], b"last")
        found = await heard(listener, b"last")
        await send(b"", True)
        return set(found)


async def test_a_meter_reads_its_neighbour_and_nothing_from_afar_whatever_it_asks_for(site):
    afar = IDS[:4]  # further than the last one's parent, anchor and standby anchor, and their standbys
    found = await overheard(site, LAST, [*afar, "head", IDS[-2]], WILDCARDS, (HEAD_AGENT, "impedances"))
    assert found == {topic(NAME, IDS[-2], "currents"), topic(NAME, IDS[-2], "bounds")}


async def test_an_operator_reads_results_and_no_household_s_power(site):
    found = await overheard(site, None, IDS, WILDCARDS, (HEAD_AGENT, "model"))
    assert found == {topic(NAME, who, "intervals") for who in IDS}


async def test_an_operator_can_ask_the_head_and_hear_a_standby(site):
    async def relayed(sender, name, reader, wanted):
        async with Client(site.address(reader), "reader") as client:
            await client.subscribe({wanted: 1})
            await publish_as(site.address(sender), [name], b"last")
            assert await heard(client, b"last") == {}

    await relayed(None, f"{ROOT}/@operator/ask", HEAD_AGENT, f"{ROOT}/+/ask")
    await relayed(HEAD_AGENT, f"{ROOT}/@head/answer", None, f"{ROOT}/@head/answer")
    await relayed(SECOND, f"{ROOT}/House/intervals:house", None, f"{ROOT}/House/intervals:house")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("private", "kinds"), [(False, {"sums", "readings"}), (True, {"sums"})])
async def test_the_head_reads_readings_only_in_normal_mode(tmp_path, kind, private, kinds):
    site = site_in(tmp_path, kind, private=private)
    with site.broker.running():
        found = await overheard(site, HEAD_AGENT, [FIRST], WILDCARDS, (SECOND, "status"))
    assert {each.rsplit("/", 1)[1] for each in found} - {"intervals"} == kinds


async def test_nobody_publishes_as_another_by_message_retained_message_or_last_will(site):
    others = [topic(NAME, who, "status") for who in (FIRST, "@head", HEAD_AGENT)]

    async with Client(site.address(None), "watching") as watching:
        await watching.subscribe({topic(NAME, None, "status"): 1})
        for who in (SECOND, None):
            await publish_as(site.address(who), others, b"forged", retain=True)
        for n, name in enumerate([*others, topic(NAME, SECOND, "status")]):
            will = Message(name, b"forged" if name in others else b"last", 1, name in others)
            with suppress(NoConnectionError):  # Mosquitto refuses the connection
                async with Client(site.address(SECOND), f"will{n}", will):
                    raise NoConnectionError("no goodbye")
        assert await heard(watching, b"last") == {}
    async with Client(site.address(None), "newcomer") as newcomer:
        await newcomer.subscribe({topic(NAME, None, "status"): 1})
        await publish_as(site.address(SECOND), [topic(NAME, SECOND, "status")], b"last")
        assert await heard(newcomer, b"last") == {}


async def test_a_meter_that_takes_the_public_part_of_another_s_client_id_evicts_nobody(site):
    async with Client(site.address(FIRST), "public") as first:
        await first.subscribe({topic(NAME, HEAD_AGENT, "impedances"): 1})
        async with Client(changed(site.address(SECOND), client_id_suffix=""), "public"):
            await publish_as(site.address(HEAD_AGENT), [topic(NAME, HEAD_AGENT, "impedances")], b"last")
            assert await heard(first, b"last") == {}


async def test_a_stranger_is_refused_and_told_why(site, tmp_path):
    own = site.address(FIRST)
    anonymous = replace(own, credentials=Credentials(ca=own.credentials.ca))
    if own.credentials.password:
        assert "needs credentials" in await refusal(anonymous)
        assert "refused the login" in await refusal(
            changed(own, password=site.address(SECOND).credentials.password)
        )
    else:
        assert "client certificate" in await refusal(anonymous)
        foreign = site_in(tmp_path, site.kind, login="certificate").address(FIRST).credentials
        assert "client certificate" in await refusal(
            changed(own, certificate=foreign.certificate, key=foreign.key)
        )
    assert "mqtts://" in await refusal(replace(own, tls=False, credentials=Credentials()))


async def test_a_broker_with_another_ca_or_another_name_is_not_trusted(site, tmp_path):
    own = site.address(FIRST)
    assert "not trusted by" in await refusal(
        changed(own, ca=site_in(tmp_path, site.kind).folder / "head/ca.pem")
    )
    assert "not trusted by this system" in await refusal(changed(own, ca=None))
    assert "is not for localhost" in await refusal(replace(own, host="localhost"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("login", ["password", "certificate"])
async def test_a_revoked_or_renewed_secret_stops_working_and_no_other(tmp_path, kind, login):
    site = site_in(tmp_path, kind, login=login)
    old = {who: site.address(who) for who in IDS[:3]}
    assert all(address.tls_context for address in old.values())  # which holds the old key from here on
    provision(row_of_houses(), tmp_path, revoke=[FIRST], renew=[SECOND])

    async def connect(address):
        async with Client(address, "welcome"):
            pass

    with provisioned_broker(kind, tmp_path).running():
        for who in (FIRST, SECOND):
            assert "revoked" in await refusal(old[who])
        await connect(old[IDS[2]])
        await connect(site.address(SECOND))


async def test_a_subscription_that_nats_denies_is_named_and_the_rest_go_on(tmp_path, caplog):
    site = site_in(tmp_path, "nats")

    with site.broker.running():
        reads, arrived = [(FIRST, "readings"), (HEAD_AGENT, "impedances")], []
        link = Link(
            changed(site.address(LAST), subscribe=None), "l", NAME, reads, Packet(LAST, "status", b"")
        )
        holding = asyncio.create_task(link.hold(lambda: None, arrived.extend))
        await until(lambda: link.connected)
        await publish_as(site.address(HEAD_AGENT), [topic(NAME, HEAD_AGENT, "impedances")], b"x")
        await until(lambda: arrived)
        await link.close(holding)
    assert f'denies the subscription to "{ROOT}/house/readings".' in caplog.text


def test_a_user_s_name_alone_does_not_open_the_port_for_nats_s_own_protocol(tmp_path):
    site = site_in(tmp_path, "nats", login="certificate")
    user = json.loads((tmp_path / "broker/nats.conf").read_text())["authorization"]["users"][0]["user"]
    with site.broker.running() as broker:
        port = int(broker.log.read_text().split(f"client connections on {HOST}:")[1].split()[0])
        with socket.create_connection((HOST, port), WAIT_S) as own, own.makefile("rb") as replies:
            replies.readline()
            own.sendall(f"CONNECT {json.dumps({'user': user})}\r\nPING\r\n".encode())
            assert b"Authorization Violation" in replies.readline()
