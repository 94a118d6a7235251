"""A simulated DAQ in this process, and the settings that suit it."""

import contextlib
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from daq_sim import SCENARIOS, Simulator
from daq_sim.errors import ScenarioError
from daq_sim.publisher import Pace, Publisher
from streamer.config import AnalysisConfig, Config, FeedConfig, StoreConfig

_USUAL_FEED = "tcp://127.0.0.1:5555"
_ANY_FREE_FEED = "tcp://127.0.0.1:*"
_SEED = 1
_SHUTDOWN_S = 3.0


@contextlib.contextmanager
def simulated_lab(speed: float) -> Iterator[Config]:
    """Publish the three-cell scenario on loopback during the block."""
    scenario = SCENARIOS["mache3"]
    simulator, pace = Simulator(scenario, seed=_SEED), Pace(speed, wait=True)
    try:
        publisher = Publisher(_USUAL_FEED, simulator, pace)
    except ScenarioError:
        publisher = Publisher(_ANY_FREE_FEED, simulator, pace)
    analysis = AnalysisConfig(
        rate=scenario.rate_hz,
        rise=scenario.rise_s,
        decay=scenario.decay_s,
        polarity="positive",
        unit="keV",
    )
    feed = FeedConfig(address=publisher.endpoint, shutdown_s=_SHUTDOWN_S)
    with (
        publisher,
        ThreadPoolExecutor(1, "simulator") as thread,
        tempfile.TemporaryDirectory(prefix="streamer-demo-") as folder,
    ):
        publishing = thread.submit(publisher.run)
        try:
            yield Config(analysis=analysis, feed=feed, store=StoreConfig(directory=Path(folder)))
        finally:
            publisher.stop()
        publishing.result()
