import asyncio
import contextlib
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import aiomqtt
import psutil
import pytest

from streamer.errors import InputError
from streamer.mqtt import broker, broker_upkeep
from streamer.mqtt.broker import embedded_broker
from streamer.mqtt.topics import Delivery
from tests.mqtt.test_mqtt import Link, publication
from tests.support.brokers import subscribe, until
from tests.support.live import program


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


async def test_retained_state_is_back_after_it_dies():
    async with embedded_broker(0) as address:
        link = Link(address)
        async with subscribe(address) as heard:
            link.outbox.put([publication("state", Delivery.STATE, n=1)])
            await heard.first("lab/state")
        (first,) = servers()
        first.suspend()  # Or it may write into its folder meanwhile.
        await until(lambda: first.status() == psutil.STATUS_STOPPED)
        shutil.rmtree(Path(first.cmdline()[-1]).parent)
        first.kill()
        await until(lambda: not link.publisher.connected)
        await until(lambda: link.publisher.connected)
        async with subscribe(address) as heard:
            assert await heard.first("lab/state") == {"n": 1}
        await link.finish()


@pytest.fixture
def frequent_probes(monkeypatch):
    monkeypatch.setattr(broker, "_PROBE_EVERY_S", 0.02)


def persistent(address, identifier):
    return aiomqtt.Client(address.host, address.port, identifier=identifier, clean_session=False)


async def send(address, topic, payloads):
    async with aiomqtt.Client(address.host, address.port) as client:
        for payload in payloads:
            await client.publish(topic, payload, qos=1)


async def test_it_is_restarted_when_it_hangs(frequent_probes, monkeypatch):
    async with embedded_broker(0) as address:
        (first,) = servers()
        with monkeypatch.context() as patch:
            patch.setattr(broker_upkeep, "_ANSWER_TIMEOUT_S", 0.1)
            first.suspend()
            await until(lambda: is_gone(first))
        await until(lambda: any(len(listeners(server)) == 2 for server in servers()))
        await send(address, "lab/peak", ["stored"])


async def test_a_subscriber_that_stays_away_cannot_fill_it(frequent_probes, monkeypatch, caplog):
    monkeypatch.setattr(broker, "MAX_STORE_BYTES", 2_000_000)
    monkeypatch.setattr(broker_upkeep, "_MAX_QUEUED_BYTES", 1_000_000)
    async with embedded_broker(0) as address:
        async with persistent(address, "away") as away:
            await away.subscribe("#", qos=1)
        await send(address, "lab/peak", [b"%-99000d" % number for number in range(40)])
        await until(lambda: "will miss the oldest" in caplog.text)
        async with persistent(address, "away") as back:
            kept = [int((await anext(back.messages)).payload) for _ in range(10)]
    assert kept == list(range(30, 40))
    assert "restarting" not in caplog.text


async def test_a_subscriber_expires_only_if_away_and_can_then_subscribe_anew(
    frequent_probes, monkeypatch, caplog
):
    async with embedded_broker(0) as address, persistent(address, "present") as present:
        await present.subscribe("#", qos=1)
        async with persistent(address, "away") as away:
            await away.subscribe("lab/#", qos=1)
        await send(address, "lab/peak", ["old"])
        with monkeypatch.context() as patch:
            patch.setattr(broker_upkeep, "_SESSION_EXPIRY_S", 0.05)
            await until(lambda: "'away' has been away" in caplog.text)
        async with persistent(address, "away") as back:
            await back.subscribe("lab/#", qos=1)
            await send(address, "lab/peak", ["new"])
            assert (await anext(back.messages)).payload == b"new"
        assert [(await anext(present.messages)).payload for _ in range(2)] == [b"old", b"new"]


async def test_on_windows_neither_child_shares_the_console_that_gets_ctrl_c(monkeypatch):
    flags, shielded, popen = [], broker._shielded_from_ctrl_c, subprocess.Popen

    def start(*arguments, creationflags=0, **keywords):
        flags.append(creationflags)
        return popen(*arguments, **keywords)

    monkeypatch.setattr(broker, "_shielded_from_ctrl_c", lambda: shielded("win32"))
    monkeypatch.setattr(subprocess, "Popen", start)
    async with embedded_broker(0):
        create_no_window, create_new_process_group = 0x08000000, 0x00000200
        assert flags == [create_no_window | create_new_process_group] * 2


HOST_PROGRAM = """
import asyncio
from streamer.mqtt import broker

async def main():
    async with broker.embedded_broker(0):
        print("ready", flush=True)
        await asyncio.Event().wait()
"""


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.parametrize(
    "setup", ["", "broker._die_with_parent = lambda: None"], ids=["as is", "as outside Linux"]
)
async def test_a_killed_monitor_leaves_no_process_and_no_folder(setup, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    code = f"{HOST_PROGRAM}\n{setup}\nasyncio.run(main())"
    async with program(sys.executable, "-c", code) as host:
        await host.says("ready")
        children = psutil.Process(host.process.pid).children()
        assert "nats-server" in [child.name() for child in children]
        assert list(tmp_path.iterdir())
        host.process.kill()
        await until(lambda: all(map(is_gone, children)))
    assert not list(tmp_path.iterdir())


async def test_it_takes_a_free_port_if_the_usual_one_is_busy(busy_port, monkeypatch, caplog):
    monkeypatch.setattr(broker, "DEFAULT_MQTT_PORT", busy_port)
    async with embedded_broker() as address, subscribe(address):
        assert f"the broker is on port {address.port}" in caplog.text


async def test_a_busy_port_that_was_asked_for_is_an_error(busy_port):
    with pytest.raises(InputError, match=rf"{busy_port}.*mqtt\.embedded_port"):
        async with embedded_broker(busy_port):
            pass
