"""The examples and the field tables of docs/daq.md and docs/mqtt.md, held against the code."""

import re
import sys
from pathlib import Path

import pytest

from streamer.config import Config, load_config
from streamer.outputs import messages
from streamer.service.commands import Command
from tests.support.brokers import subscribe
from tests.support.live import monitoring, program

DOCS = Path(__file__).parents[2] / "docs"


def example(page, language):
    return re.search(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


async def test_the_ten_line_publisher_feeds_the_monitor(daq):
    code = example("daq.md", "python")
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


@pytest.mark.parametrize("page", ["daq.md", "mqtt.md"])
def test_the_documented_defaults_are_the_defaults(page, tmp_path):
    path = tmp_path / "streamer.toml"
    path.write_text(example(page, "toml"))
    but_address = {"feed": {"address"}}
    documented = load_config(path).model_dump(exclude=but_address)
    assert documented == Config().model_dump(exclude=but_address)


@pytest.mark.parametrize(
    ("heading", "model"),
    [
        ("Peak", messages.PeakMessage),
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
    section = (DOCS / "mqtt.md").read_text("utf-8").split(f"### {heading}\n")[1].split("\n#")[0]
    first_column = " ".join(re.findall(r"^\|([^|]*)", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_column)) == set(model.model_fields)
