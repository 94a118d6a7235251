"""A simulated DAQ in this process, the settings that suit it, and a browser for the page."""

import contextlib
import os
import socket
import sys
import tempfile
import threading
import webbrowser
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from daq_sim import SCENARIOS, Simulator
from daq_sim.errors import ScenarioError
from daq_sim.publisher import Pace, Publisher
from daq_sim.scenarios import RateChange
from streamer.config import AnalysisConfig, Config, FeedConfig, StoreConfig
from streamer.config.http import USUAL_HTTP_PORT, HttpAddress, HttpConfig

_USUAL_FEED = "tcp://127.0.0.1:5555"
_ANY_FREE_FEED = "tcp://127.0.0.1:*"
_SEED = 1
_SHUTDOWN_S = 3.0
HISTORY_S = 6 * 3600.0
# Peaks must settle and add up before they raise an alarm, so the change begins in the history.
_RATE_CHANGE = RateChange(at_s=HISTORY_S - 60, factor=5.0, cell="B")
_LINES_KEV = {"57Co, 7.3 keV": 7.3, "57Co, 13.6 keV": 13.6}
_LOOK_AGAIN_S = 0.1


@contextlib.contextmanager
def simulated_lab(speed: float) -> Iterator[Config]:
    """Publish the three-cell scenario on loopback, after its history, during the block."""
    scenario = replace(SCENARIOS["mache3"], rate_changes=(_RATE_CHANGE,))
    simulator, pace = Simulator(scenario, seed=_SEED), Pace(speed, HISTORY_S, wait=True)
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
            store, http = StoreConfig(directory=Path(folder)), HttpConfig(lines=_LINES_KEV)
            yield Config(analysis=analysis, feed=feed, store=store, http=http)
        finally:
            publisher.stop()
        publishing.result()


def has_display() -> bool:
    """Whether a browser would have a screen. Without one, a text browser takes the terminal."""
    return sys.platform in ("win32", "darwin") or any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    )


@contextlib.contextmanager
def shown_in_browser(config: Config) -> Iterator[Config]:
    """Give the page an address, and open it as soon as it is served during the block."""
    try:
        probe = socket.create_server(("127.0.0.1", USUAL_HTTP_PORT))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        address = HttpAddress(*probe.getsockname())
    ended = threading.Event()
    # A daemon, since some browsers return only when they are closed.
    threading.Thread(target=_open_when_served, args=(address, ended), daemon=True).start()
    http = config.http.model_copy(update={"address": str(address)})
    try:
        yield config.model_copy(update={"http": http})
    finally:
        ended.set()


def _open_when_served(address: HttpAddress, ended: threading.Event) -> None:
    while not ended.wait(_LOOK_AGAIN_S):
        try:
            socket.create_connection(address).close()
        except OSError:
            continue
        webbrowser.open(f"http://{address}/")
        return
