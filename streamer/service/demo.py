"""A simulated DAQ in this process, the settings that suit it, and a browser for the page."""

import contextlib
import json
import os
import sys
import tempfile
import threading
import time
import webbrowser
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from daq_sim import SCENARIOS, Simulator
from daq_sim.errors import ScenarioError
from daq_sim.publisher import Pace, Publisher
from daq_sim.scenarios import RateChange
from daq_sim.thermometer import THERMOMETER
from streamer.config import AnalysisConfig, Config, FeedConfig, StoreConfig
from streamer.config.alarms import AlarmsConfig, ChannelAlarms
from streamer.config.analysis import ChannelConfig
from streamer.config.http import HttpConfig
from streamer.service.serve import Running

_DEFAULT_FEED = "tcp://127.0.0.1:5555"
_ANY_FREE_FEED = "tcp://127.0.0.1:*"
_SEED = 1
_SHUTDOWN_S = 3.0
HISTORY_S = 6 * 3600.0
# Peaks must settle and add up before they raise an alarm, so the change begins in the history.
_RATE_CHANGE = RateChange(at_s=HISTORY_S - 60, factor=5.0, cell="B")
_LOCK_IN_CELL = "C"
_LINES_KEV = {"57Co, 7.3 keV": 7.3, "57Co, 13.6 keV": 13.6}
_LIMITS_MK = (8.0, 12.0)
# The label, the start and the end in hours before the demo begins, and whether it is excluded.
_MARKS = (("run 1", 6.0, 3.0, False), ("transfer", 3.0, 2.5, True), ("run 2", 2.5, None, False))
SCENARIO = replace(
    SCENARIOS["mache3"],
    rate_changes=(_RATE_CHANGE,),
    readouts=tuple(replace(one, cell=_LOCK_IN_CELL) for one in SCENARIOS["lock-in"].readouts),
)


@contextlib.contextmanager
def simulated_lab(speed: float) -> Iterator[Config]:
    """Publish the three-cell scenario on loopback, after its history, during the block."""
    simulator, pace = Simulator(SCENARIO, seed=_SEED), Pace(speed, HISTORY_S, wait=True)
    try:
        publisher = Publisher(_DEFAULT_FEED, simulator, pace, thermometer=True)
    except ScenarioError:
        publisher = Publisher(_ANY_FREE_FEED, simulator, pace, thermometer=True)
    analysis = AnalysisConfig(
        rate=SCENARIO.rate_hz,
        rise=SCENARIO.rise_s,
        decay=SCENARIO.decay_s,
        polarity="positive",
        unit="keV",
    )
    # The filter changes this cell's pulses, so it learns their shape and polarity.
    channels = {
        _LOCK_IN_CELL: ChannelConfig(rate=SCENARIO.rate_hz, unit="keV", label="Lock-in"),
        "B": ChannelConfig(**analysis.model_dump(exclude_unset=True), label="With 57Co"),
        THERMOMETER: ChannelConfig(kind="slow", unit="mK", label="Mixing chamber"),
    }
    alarms = AlarmsConfig(channels={THERMOMETER: ChannelAlarms(limits=_LIMITS_MK)})
    feed = FeedConfig(address=publisher.endpoint, shutdown_s=_SHUTDOWN_S)
    with (
        publisher,
        ThreadPoolExecutor(1, "simulator") as thread,
        tempfile.TemporaryDirectory(prefix="streamer-demo-") as folder,
    ):
        publishing = thread.submit(publisher.run)
        try:
            store, http = StoreConfig(directory=Path(folder)), HttpConfig(lines=_LINES_KEV)
            yield Config(
                analysis=analysis,
                channels=channels,
                alarms=alarms,
                feed=feed,
                store=store,
                http=http,
            )
        finally:
            publisher.stop()
        publishing.result()


async def mark_runs(running: Running) -> None:
    """Mark the history, as people on shift would have."""
    now = time.time()
    for label, since_h, until_h, exclude in _MARKS:
        times = {"since": now - 3600 * since_h, "until": until_h and now - 3600 * until_h}
        command = {"action": "mark", "label": label, "exclude": exclude, "by": "the demo"}
        running.command(json.dumps(command | times).encode())


def has_display() -> bool:
    """Whether a browser would have a screen. Without one, a text browser takes the terminal."""
    return sys.platform in ("win32", "darwin") or any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    )


async def open_page(running: Running) -> None:
    """Show the page in the user's browser."""
    # A daemon, since some browsers return only when they are closed.
    threading.Thread(target=webbrowser.open, args=(running.page_url,), daemon=True).start()
