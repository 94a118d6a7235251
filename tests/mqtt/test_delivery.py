"""The live loop, its store and the publisher against a Mosquitto whose ACL changes."""

import asyncio
import contextlib
import functools
import getpass
import itertools
import signal

import pytest

from streamer.alarms import monitor_health
from streamer.config import BrokerAddress, MqttConfig
from streamer.monitor import loop
from streamer.mqtt import link_health, proof, publisher
from streamer.mqtt.outbox import Outbox
from streamer.service.serve import _last_will
from streamer.store import outbox as stored_outbox
from tests.support.brokers import free_port, subscribe, system_program, until
from tests.support.live import program, pulses
from tests.support.stores import Station

ALL = ["readwrite streamer/#"]
WRITE_ONLY = ["write streamer/#", "read streamer/command"]  # As the first release shipped it.
NOTHING = ["read streamer/command"]
ALL_BUT_PEAKS = [*ALL, "deny streamer/A/peak"]
SUBSCRIBE = 0x82  # The first byte of that packet.
ONSETS_S = range(100, 400, 50)
SIGNALS = {name: pulses(600, ONSETS_S) for name in "AB"}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(publisher, "_CHECK_EVERY_S", 0.05)
    monkeypatch.setattr(monitor_health, "_BROKER_DELAY_S", 0.1)
    monkeypatch.setattr(loop, "_HEALTH_S", 0.0)
    # Fewer than the peaks, so that those which wait would block all others if they could.
    monkeypatch.setattr(stored_outbox, "_WINDOW", 4)


@pytest.fixture
def short_read_back(monkeypatch):
    monkeypatch.setattr(proof, "_READ_BACK_TIMEOUT_S", 0.2)


class Lab:
    """A monitor that logs in as `streamer`, and an anonymous subscriber that may read all."""

    def __init__(self, folder):
        self.folder, self.address = folder, BrokerAddress("127.0.0.1", free_port())
        self.stack = contextlib.AsyncExitStack()

    async def start(self, rights, via=None, settings=""):
        self._write_acl(rights)
        (self.folder / "conf").write_text(
            f"user {getpass.getuser()}\nlistener {self.address.port} 127.0.0.1\n"
            f"allow_anonymous true\nacl_file {self.folder}/acl\nset_tcp_nodelay true\n{settings}"
        )
        enter = self.stack.enter_async_context
        self.broker = await enter(program(system_program("mosquitto"), "-c", self.folder / "conf"))
        await self.broker.says(" running")
        self.heard = await enter(subscribe(self.address))
        address = await enter(via(self.address)) if via else self.address
        station = Station(self.folder / "data", mqtt={"refresh_s": 60})
        self.station = self.stack.enter_context(station)
        config = MqttConfig(broker=str(address), user="streamer")
        will = functools.partial(_last_will, None)
        self.publisher = publisher.MqttPublisher(address, config, station.outbox, will)
        self.tasks = [asyncio.create_task(job) for job in (self._turn(), self.publisher.run())]
        self.stack.push_async_callback(self.interrupt)

    async def interrupt(self):
        for task in self.tasks:
            task.cancel()
        for outcome in await asyncio.gather(*self.tasks, return_exceptions=True):
            assert isinstance(outcome, asyncio.CancelledError)

    async def allow(self, rights):
        self._write_acl(rights)
        self.broker.output = ""
        self.broker.process.send_signal(signal.SIGHUP)
        await self.broker.says("Reloading config")

    def make_peaks(self):
        self.station.send(SIGNALS, 0, 6000, size=2000)

    def peak_ids(self, channel):
        return [peak["id"] for peak in self.heard.on(f"streamer/{channel}/peak")]

    def stored_peaks(self):
        return sum(one.topic.endswith("/peak") for one in self.station.writer.events(0, 1000))

    async def alarm_says(self, text):
        def is_raised():
            overview = self.station.loop.overview
            lost = [one for one in overview.alarms if one.name == "broker_lost" and one.active]
            return lost and text in lost[0].message and not overview.service.broker_connected

        await until(is_raised)

    async def connected(self):
        await until(lambda: self.statuses() and self.statuses()[-1]["broker_connected"])
        assert self.station.loop.overview.service.broker_connected

    async def delivers_all(self):
        await until(lambda: not self.station.writer.waiting_events)
        await until(lambda: all(len(set(self.peak_ids(one))) == len(ONSETS_S) for one in SIGNALS))
        await self.connected()

    def statuses(self):
        return self.heard.on("streamer/status")

    def _write_acl(self, rights):
        lines = "".join(f"topic {right}\n" for right in rights)
        (self.folder / "acl").write_text(f"topic read #\nuser streamer\n{lines}")

    async def _turn(self):
        while True:
            self.station.loop.process()
            self.station.commit()
            await asyncio.sleep(0.005)


@pytest.fixture
async def lab(tmp_path):
    lab = Lab(tmp_path)
    async with lab.stack:
        yield lab


@contextlib.asynccontextmanager
async def without_mqtt5(broker, closes_at=None):
    """Passes for an older broker, which closes the connection at MQTT 5 or at a certain packet."""

    async def copy(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                if b"MQTT\x05" in data or data[0] == closes_at:
                    return
                writer.write(data)

    async def serve(reader, writer):
        from_broker, to_broker = await asyncio.open_connection(broker.host, broker.port)
        await asyncio.gather(copy(reader, to_broker), copy(from_broker, writer))

    with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1")) as server:
        yield BrokerAddress(*server.sockets[0].getsockname())


@pytest.mark.parametrize(("rights", "via"), [(ALL, None), (WRITE_ONLY, None), (ALL, without_mqtt5)])
async def test_reason_codes_or_the_status_read_back_prove_delivery(lab, rights, via):
    await lab.start(rights, via)
    lab.make_peaks()
    await lab.delivers_all()
    assert len(lab.peak_ids("A")) == len(ONSETS_S)
    await lab.interrupt()
    assert not (await lab.heard.first("streamer/status", online=False))["broker_connected"]


async def test_peaks_wait_while_the_acl_denies_all_and_then_arrive_once(lab):
    await lab.start(NOTHING)
    lab.make_peaks()
    await lab.alarm_says("and other topics (Not authorized)")
    assert lab.stored_peaks() == 2 * len(ONSETS_S)
    await lab.allow(WRITE_ONLY)
    await lab.delivers_all()
    onsets_s = [peak["sample"] / 10 for peak in lab.heard.on("streamer/A/peak")]
    assert onsets_s == pytest.approx(ONSETS_S, abs=1)


async def test_denied_peaks_wait_while_the_alarm_and_other_channels_get_through(lab):
    await lab.start(ALL_BUT_PEAKS)
    lab.make_peaks()
    await lab.alarm_says("refuses streamer/A/peak (Not authorized)")
    await lab.heard.first("streamer/@monitor/alarm/broker_lost", active=True)
    await until(lambda: lab.stored_peaks() == len(lab.peak_ids("B")) == len(ONSETS_S))
    await lab.allow(ALL)
    await lab.delivers_all()
    assert len(lab.peak_ids("A")) == len(lab.peak_ids("B")) == len(ONSETS_S)


async def test_without_reason_codes_peaks_stay_when_the_status_stops_coming_back(
    lab, short_read_back
):
    await lab.start(ALL, without_mqtt5)
    await lab.connected()
    await lab.allow(NOTHING)
    lab.make_peaks()
    await lab.alarm_says("status does not come back")
    assert lab.stored_peaks() == 2 * len(ONSETS_S)
    await lab.allow(ALL)
    await lab.delivers_all()


@pytest.mark.parametrize("closes_at", [None, SUBSCRIBE], ids=["ignores", "closes"])
async def test_where_there_is_no_proof_peaks_are_sent_and_kept_and_the_alarm_says_so(
    lab, short_read_back, closes_at
):
    await lab.start(WRITE_ONLY, functools.partial(without_mqtt5, closes_at=closes_at))
    lab.make_peaks()
    await lab.alarm_says("reading streamer/status")
    await until(lambda: len(lab.peak_ids("A")) == len(lab.peak_ids("B")) == len(ONSETS_S))
    assert lab.stored_peaks() == 2 * len(ONSETS_S)


async def test_a_broker_that_hangs_is_noticed_with_nothing_to_send(lab, monkeypatch):
    monkeypatch.setattr(link_health, "_OVERDUE_S", 0.1)
    await lab.start(ALL)
    await lab.connected()
    lab.broker.process.send_signal(signal.SIGSTOP)
    await lab.alarm_says("stopped answering")
    lab.broker.process.send_signal(signal.SIGCONT)
    await lab.heard.first("streamer/@monitor/alarm/broker_lost", active=True)
    await lab.connected()


async def test_a_broker_that_is_never_reached_is_named(lab):
    await lab.start(ALL, lambda at: contextlib.nullcontext(at._replace(port=free_port())))
    await lab.alarm_says("Connect")


async def test_a_message_that_always_ends_the_connection_is_an_alarm(lab, monkeypatch):
    monkeypatch.setattr(link_health, "_FIRST_RETRY_S", 0.01)
    await lab.start(ALL, settings="max_packet_size 1000")
    lab.make_peaks()
    lab.station.monitor.close(lab.station.now)
    await lab.alarm_says("again and again, it closed the connection")


async def test_repeated_disconnects_back_off_until_a_connection_lasts(monkeypatch):
    outbox = Outbox(1)
    health = link_health.LinkHealth(outbox, BrokerAddress("lab", 1883), "streamer", lambda: None)

    def connect_and_lose():
        health.connected()
        health.answered()
        return outbox.problem is None, health.lost("it closed the connection")

    proven, waits_s = zip(*(connect_and_lose() for _ in range(12)), strict=True)
    assert proven == (True,) * 3 + (False,) * 9
    assert all(later == min(2 * wait_s, 30) for wait_s, later in itertools.pairwise(waits_s))
    monkeypatch.setattr(link_health, "_STABLE_S", 0.0)
    assert connect_and_lose()[1] == waits_s[0]
    assert connect_and_lose()[0]
