"""The steps of docs/first-day.md and the field tables of docs/mqtt.md, held against the code."""

import asyncio
import csv
import shlex
import sys
import tomllib

import numpy as np
import pytest
from pydantic import TypeAdapter

import streamer
from streamer.channel.results import Peak
from streamer.monitor.commands import Command
from streamer.mqtt import messages
from tests.support.brokers import free_port, subscribe, until
from tests.support.commands import invoke
from tests.support.live import monitoring, program, streamer_program
from tests.support.manual import examples, quoted, table_under


async def test_the_ten_line_publisher_feeds_the_monitor(daq):
    (code,) = examples("first-day.md", "python")
    assert len(code.splitlines()) <= 10
    assert "tcp://127.0.0.1:5555" in code
    daq.stop()
    async with (
        program(sys.executable, "-c", code.replace("tcp://127.0.0.1:5555", daq.address)),
        monitoring(daq) as running,
        subscribe(running.broker) as heard,
    ):
        for channel in "AB":
            status = await heard.first(f"streamer/{channel}/status", missing_samples=0)
            assert status["samples"] > 0
        await heard.first("streamer/status", channels=2, malformed_messages=0)


def guides_arguments(start):
    """What follows the program's name, in the guide's one command that starts so."""
    lines = "".join(examples("first-day.md", "sh")).splitlines()
    (line,) = [line for line in lines if line.startswith(start)]
    return shlex.split(line)[1:]


async def test_the_first_day_ends_with_a_calibrated_spectrum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    feed, config = f"tcp://127.0.0.1:{free_port()}", tmp_path / "streamer.toml"
    first, gain, limits, _notify = examples("first-day.md", "toml")
    first = first.replace("tcp://127.0.0.1:5555", feed) + f"[mqtt]\nembedded_port = {free_port()}\n"
    config.write_text(first, "utf-8")

    async def follow(start):
        return (await asyncio.to_thread(invoke, *guides_arguments(start))).stdout

    practice = guides_arguments("daq-sim serve")
    async with (
        program(sys.executable, "-m", "daq_sim", *practice, "--bind", feed),
        streamer_program(*guides_arguments("streamer run"), "--http", "off") as monitor,
    ):
        await monitor.says("Channel B has learned its pulses: negative")
        await until(lambda: len(streamer.open_store("fridge1").peaks()["energy"]) > 640)
        printed = await follow("streamer calibrate")
        gains = [tomllib.loads(text)["channels"]["B"]["gain"] for text in (printed, gain)]
        assert gains == pytest.approx([500, 500], rel=0.01)
        config.write_text(first + printed + limits, "utf-8")
        assert "alarms.channels.B.baseline_range" in await follow("streamer reload")
        monitor.process.terminate()
        assert await monitor.exit_status() == 0

    await follow("streamer export")
    peaks = list(csv.DictReader((tmp_path / "peaks.csv").read_text("utf-8").splitlines()))
    counts, edges_kev = np.histogram([float(peak["energy"]) for peak in peaks], 50, (0, 20))
    assert {peak["unit"] for peak in peaks} == {"keV"}
    assert edges_kev[counts.argmax()] == pytest.approx(7.2)


@pytest.mark.parametrize(
    ("heading", "model"),
    [
        ("Peak", Peak),
        ("Energy spectrum", messages.SpectrumMessage),
        ("Noise spectrum", messages.NoiseMessage),
        ("Channel status", messages.ChannelStatus),
        ("Alarm", messages.AlarmMessage),
        ("Coincidence", messages.CoincidenceMessage),
        ("Command", Command),
        ("Reply", messages.Reply),
        ("Monitor status", messages.ServiceStatus),
    ],
)
def test_the_documented_fields_are_those_of_the_payload(heading, model):
    documented = {name for row in table_under("mqtt.md", heading) for name in quoted(row[0])}
    assert documented == set(TypeAdapter(model).json_schema()["properties"])
