"""The raw format against a real flowgraph, with the flags that docs/daq.md gives for it."""

import contextlib
import subprocess
from pathlib import Path

import numpy as np
import pytest

from streamer.config import FeedConfig
from streamer.feed.formats import decode
from streamer.feed.subscriber import Feed
from tests.support.brokers import PATIENCE_S
from tests.support.feeds import next_arrivals

pytestmark = pytest.mark.long

PYTHON = Path("/usr/bin/python3")
SENDER = Path(__file__).parents[1] / "support" / "gnu_radio_sender.py"
RAMP_SAMPLES = 997
MESSAGES = 4


@contextlib.contextmanager
def flowgraph(channel_count, home):
    """Gives its address. GNU Radio writes its settings to the home folder."""
    options = {"env": {"HOME": str(home)}, "stdout": subprocess.PIPE, "text": True}
    probe = [PYTHON, "-I", "-c", "import gnuradio.zeromq"]
    if not PYTHON.exists() or subprocess.run(probe, **options).returncode:
        pytest.skip(f"{PYTHON} cannot import gnuradio")
    command = [PYTHON, "-I", SENDER, str(channel_count), str(RAMP_SAMPLES)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, **options) as sender:
        try:
            yield sender.stdout.readline().strip()
            sender.communicate(timeout=PATIENCE_S)
        finally:
            sender.kill()


@pytest.mark.parametrize("channels", [(), ("A", "B", "C")])
def test_every_sample_of_a_pub_sink_reaches_its_channel_in_order(channels, tmp_path):
    config = FeedConfig(format="raw", sample_type="float32", channels=channels)
    names, arrivals = channels or ("signal",), []
    with (
        flowgraph(len(names), tmp_path) as address,
        contextlib.closing(Feed(address, config)) as feed,
    ):
        while len(arrivals) < MESSAGES:
            arrivals += next_arrivals(feed)
    blocks = [block for one in arrivals for block in decode(one.payload, one.topic, config)]
    assert [tuple(block.samples) for block in blocks] == [names] * len(arrivals)
    first_step = 4 * blocks[0].samples[names[0]][0]  # A subscriber joins anywhere on the ramp.
    for number, name in enumerate(names):
        samples = np.concatenate([block.samples[name] for block in blocks])
        steps = (first_step + np.arange(len(samples))) % RAMP_SAMPLES
        np.testing.assert_array_equal(samples, 1000 * number + steps / 4)
