"""The publisher of docs/daq.md and the field tables of docs/mqtt.md, held against the code."""

import sys

import pytest
from pydantic import TypeAdapter

from streamer.channel.results import Peak
from streamer.monitor.commands import Command
from streamer.mqtt import messages
from tests.support.brokers import subscribe
from tests.support.live import monitoring, program
from tests.support.manual import examples, quoted, table_under


async def test_the_ten_line_publisher_feeds_the_monitor(daq):
    (code,) = examples("daq.md", "python")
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
