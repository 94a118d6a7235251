"""A stored week: two cells, a thermometer, a source run and a helium transfer.

The cells are those of the simulator, slowed down tenfold, so that a week has few samples. Their
signal is in volts, and nobody has calibrated them yet.
"""

import functools
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from daq_sim import SCENARIOS, Simulator
from daq_sim.scenarios import RateChange
from streamer.feed.formats import Block
from tests.support.stores import Station

HOUR_S, DAY_S = 3600.0, 86400.0
START = 1_772_409_600.0  # A Monday, at midnight UTC.
END = START + 7 * DAY_S
SOURCE = START + 2 * DAY_S, START + 4 * DAY_S
TRANSFER = START + 5 * DAY_S, START + 5 * DAY_S + 6 * HOUR_S
KEV_PER_VOLT = 50.0
SOURCE_FACTOR = 2.5

SETTINGS = """
[analysis]
rate = 1.0
rise = 11.0
decay = 30.0
polarity = "positive"

[channels.B]
label = "Centre cell"

[channels.T_mc]
kind = "slow"
unit = "mK"
label = "Mixing chamber"

[alarms.channels.T_mc]
limits = [8, 15]

[coincidence]
window_s = 5
"""
_SLOWED, _BLOCK_S = 10, 7200


def copy_week(folder):
    """Returns the config file, which lies in the data folder."""
    shutil.copytree(_stored_week(), folder, dirs_exist_ok=True)
    return folder / "streamer.toml"


@functools.cache
def _stored_week():
    shared = Path(os.environ.get("STREAMER_TEST_FOLDER") or tempfile.mkdtemp())
    if not (shared / "week").exists():
        own = Path(tempfile.mkdtemp(dir=shared))
        _record(own)
        if not (shared / "week").exists():
            own.rename(shared / "week")
    return shared / "week"


def _record(folder):
    (folder / "streamer.toml").write_text(SETTINGS)
    changes = [(SOURCE[0], SOURCE_FACTOR), (SOURCE[1], 1), (TRANSFER[0], 6), (TRANSFER[1], 1)]
    rates = tuple(RateChange((at - START) / _SLOWED, factor, "B") for at, factor in changes)
    simulator = Simulator(replace(SCENARIOS["mache3"], rate_changes=rates), seed=3)
    with Station(folder, folder / "streamer.toml") as station:
        for index in range(0, round(END - START), _BLOCK_S):
            volts = simulator.read(_BLOCK_S).samples / KEV_PER_VOLT
            station.take(Block({"A": volts[0], "B": volts[1]}, index, START + index))
            for time in START + index + np.arange(0, _BLOCK_S, 60.0):
                station.take(Block({"T_mc": np.array([temperature_mk(time)])}, None, time))
            station.work()
            station.monitor.tick(station.now, 0.0)
        station.stop()


def temperature_mk(time):
    is_warm = TRANSFER[0] <= time < TRANSFER[1]
    return 10 + 0.2 * np.sin(2 * np.pi * (time - START) / (_SLOWED * 7200)) + 20 * is_warm
