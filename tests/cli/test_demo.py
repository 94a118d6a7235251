import re
import signal
import socket

import pytest

from streamer.cli.demo import demo
from streamer.config import BrokerAddress
from streamer.errors import InputError
from streamer.service import demo as lab
from tests.support.brokers import subscribe
from tests.support.live import streamer_program


async def test_the_demo_publishes_peaks_of_three_cells_where_it_says():
    async with streamer_program("demo", "--speed", 500, "--no-browser") as running:
        await running.says("Peaks:")
        broker = BrokerAddress.parse(re.search(r"Broker: (\S+)", running.output)[1])
        async with subscribe(broker) as heard:
            for cell in "ABC":
                await heard.first(f"streamer/{cell}/peak", unit="keV")
        running.process.send_signal(signal.SIGINT)
        assert await running.exit_status() == 0
    assert re.search(r"Cell B: stopped, [1-9]\d* peaks", running.output)
    assert "\x1b" not in running.output


async def test_the_demo_ends_by_itself_after_its_duration():
    async with streamer_program("demo", "--duration", 0.2) as running:
        assert await running.exit_status() == 0


def test_the_demo_takes_a_free_port_if_the_usual_one_is_busy(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        usual = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        monkeypatch.setattr(lab, "_USUAL_FEED", usual)
        with lab.simulated_lab(speed=1) as config:
            assert config.feed.address != usual


@pytest.mark.parametrize("flags", [{"speed": 0}, {"speed": float("nan")}, {"duration": -1}])
def test_a_speed_or_duration_that_makes_no_sense_is_refused(flags):
    with pytest.raises(InputError, match=f"--{next(iter(flags))}"):
        demo(**flags)
