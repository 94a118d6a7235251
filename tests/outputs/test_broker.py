import asyncio
import socket

import psutil
import pytest

from streamer.errors import InputError
from streamer.outputs import broker
from streamer.outputs.broker import embedded_broker
from tests.support.brokers import subscribe, until


def servers():
    return [child for child in psutil.Process().children() if child.name() == "nats-server"]


def listeners(process):
    return [link.laddr for link in process.net_connections() if link.status == psutil.CONN_LISTEN]


@pytest.fixture
def busy_port():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        yield taken.getsockname()[1]


async def test_it_stays_on_loopback_locks_its_nats_port_and_ends_with_the_context():
    async with embedded_broker(0) as address:
        (server,) = servers()
        assert {listener.ip for listener in listeners(server)} == {"127.0.0.1"}
        (nats,) = [listener for listener in listeners(server) if listener.port != address.port]
        reader, writer = await asyncio.open_connection(nats.ip, nats.port)
        writer.write(b"CONNECT {}\r\nPING\r\n")
        await reader.readline()
        assert b"Authorization Violation" in await reader.readline()
        writer.close()
    assert not server.is_running()


async def test_it_is_restarted_on_its_port_when_it_dies(caplog):
    async with embedded_broker(0) as address:
        (first,) = servers()
        first.kill()
        await until(lambda: "restarting" in caplog.text)
        await until(lambda: any(len(listeners(server)) == 2 for server in servers()))
        async with subscribe(address):
            assert servers() != [first]


async def test_it_takes_a_free_port_if_the_usual_one_is_busy(busy_port, monkeypatch, caplog):
    monkeypatch.setattr(broker, "USUAL_MQTT_PORT", busy_port)
    async with embedded_broker() as address, subscribe(address):
        assert f"the broker is on port {address.port}" in caplog.text


async def test_a_busy_port_that_was_asked_for_is_an_error(busy_port):
    with pytest.raises(InputError, match=rf"{busy_port}.*mqtt\.embedded_port"):
        async with embedded_broker(busy_port):
            pass
