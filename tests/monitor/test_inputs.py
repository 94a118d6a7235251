"""A channel that is made of several of the feed's, through the monitor, the store and analyze."""

import numpy as np
import pytest

from streamer.channel.blocks import HeldBlock
from streamer.channel.inputs import InputJoiner
from streamer.feed.formats import Block
from streamer.store.reader import Reader
from streamer.store.samples import stored_samples
from tests.support.commands import invoke
from tests.support.live import pulses
from tests.support.stores import EPOCH, Station, stored_peaks

ONSETS_S = [40, 130, 220, 310, 400]
WIDTH_HZ = 20 + pulses(450, ONSETS_S) / 100
INPUTS = {"X": 3 * 8 / WIDTH_HZ, "Y": 0 * WIDTH_HZ, "D": 3 + 0 * WIDTH_HZ}
NUMBERS = {"resonance_hz": 512.0, "width_hz": 21.0, "amplitude": [8.0, 0.0]}
WIRES = {"B": {"x": "X", "y": "Y", "drive": "D", "frequency": 512.0, **NUMBERS}}


def messages(name, size, stamps, rate_hz=10, values=None):
    values = np.arange(600.0) if values is None else values
    for first in range(0, len(values), size):
        index = first if "index" in stamps else None
        time_s = EPOCH + first / rate_hz if "time" in stamps else None
        arrival_s = EPOCH + (first + size) / rate_hz
        yield name, HeldBlock(values[first : first + size], index, time_s, arrival_s)


def joined(*streams):
    joiner = InputJoiner(("X", "Y"))
    arrivals = sorted((one for stream in streams for one in stream), key=lambda one: one[1][3])
    blocks = [block for name, one in arrivals for block in joiner.receive(name, one)]
    return np.concatenate([block.samples for block in blocks + joiner.flush()]).T, joiner


@pytest.mark.parametrize("stamps", ["index time", "index", "time", ""])
@pytest.mark.parametrize("sizes", [(1, 1), (10, 10), (7, 30), (30, 1), (1, 12)])
def test_inputs_are_joined_however_their_messages_are_cut(stamps, sizes):
    (x, y), joiner = joined(messages("X", sizes[0], stamps), messages("Y", sizes[1], stamps))
    assert x.tolist() == y.tolist() == list(range(600))
    assert joiner.missing == []


@pytest.mark.parametrize("stamps", ["index time", "index", "time"])
def test_a_lost_message_of_one_input_costs_just_its_samples(stamps):
    others = [one for number, one in enumerate(messages("Y", 10, stamps)) if number != 20]
    (x, y), _ = joined(messages("X", 10, stamps), others)
    assert np.flatnonzero(x != y).tolist() == list(range(200, 210))


@pytest.mark.parametrize("stamps", ["index time", "time"])
def test_a_slow_input_is_held_except_where_it_changes(stamps):
    drive = np.where(np.arange(31) < 15, 1.0, 2.0)
    (_, y), _ = joined(messages("X", 5, stamps), messages("Y", 1, stamps, 0.5, drive))
    assert set(y[:281]) == {1} and set(y[300:]) == {2} and np.isnan(y[281:300]).all()


@pytest.mark.parametrize("stopped", ["X", "Y"])
def test_an_input_that_stops_is_named(stopped):
    streams = {name: list(messages(name, 10, "index time")) for name in "XY"}
    streams[stopped] = streams[stopped][:20]
    (_, y), joiner = joined(*streams.values())
    assert joiner.missing == [stopped]
    assert np.isfinite(y).sum() == 200


def send(station, start, stop, names="XYD"):
    for first in range(start, stop, 50):
        for name in names:
            station.take(Block({name: INPUTS[name][first : first + 50]}, first, EPOCH + first / 10))
    station.work()


def test_a_wire_survives_a_kill_and_is_derived_again_from_the_stored_inputs(tmp_path):
    with Station(tmp_path / "steady", wires=WIRES) as station:
        send(station, 0, 4500)
        station.stop()
        assert list(station.channels) == ["B"]
    with Station(tmp_path / "killed", wires=WIRES) as station:
        send(station, 0, 2000)
        send(station, 2000, 2050, "X")
    with Station(tmp_path / "killed", wires=WIRES) as station:
        send(station, 2000, 2050, "YD")
        send(station, 2050, 4500)
        station.stop()
    peaks = stored_peaks(tmp_path / "killed")
    assert peaks == stored_peaks(tmp_path / "steady")
    assert [peak.timestamp - EPOCH for peak in peaks] == pytest.approx(ONSETS_S, abs=1)
    assert [peak.energy for peak in peaks] == pytest.approx([0.5] * 5, rel=0.05)

    with Reader(tmp_path / "killed") as reader:
        x, width = (
            np.concatenate([one.values for one in stored_samples(reader, name)]) for name in "XB"
        )
    assert np.array_equal(x, INPUTS["X"])
    assert np.nanmedian(width) == pytest.approx(21, abs=0.02)

    (config := tmp_path / "better.toml").write_text(
        '[wires.B]\nx = "X"\ny = "Y"\ndrive = "D"\nfrequency = 512.0\n'
        "resonance_hz = 512.0\nwidth_hz = 42.0\namplitude = [16.0, 0.0]\n"
    )
    for flags, height in (([], 0.5), (["--config", config], 1.0)):
        lines = invoke("analyze", tmp_path / "killed", "-o", "-", *flags).stdout.splitlines()[1:]
        rows = [line.split(",") for line in lines]
        assert [(row[1], row[6]) for row in rows] == [("B", "Hz")] * 5
        assert [float(row[4]) for row in rows] == pytest.approx([height] * 5, rel=0.05)


def test_a_data_folder_keeps_its_heater_pulses_tagged_without_the_config_file(tmp_path):
    marker = np.zeros(4500)
    marker[[1300, 3100]] = 1
    with Station(tmp_path, channels={"B": {"heater": "M"}}) as station:
        station.send({"B": pulses(450, ONSETS_S), "M": marker}, 0, 4500)
        station.stop()
    lines = invoke("analyze", tmp_path, "-o", "-").stdout.splitlines()[1:]
    assert ["heater" in line for line in lines] == [False, True, False, True, False]


def test_a_missing_input_is_dead_time_with_its_name_in_the_status(tmp_path):
    with Station(tmp_path, wires=WIRES) as station:
        send(station, 0, 2000)
        send(station, 2000, 4500, "XD")
        station.stop()
        status = station.deliver("B/status")[-1]
    assert status["missing_inputs"] == ["Y"]
    assert status["missing_time"] == pytest.approx(250, abs=5)
    assert status["base_width"] == pytest.approx(21, abs=0.05)


def test_a_recording_with_a_wire_gives_the_wire_alone(tmp_path):
    np.savez(tmp_path / "run.npz", **INPUTS, other=WIDTH_HZ)
    (config := tmp_path / "wire.toml").write_text(
        '[wires.B]\nx = "X"\ny = "Y"\ndrive = "D"\nfrequency = 512.0\n'
        "resonance_hz = 512.0\nwidth_hz = 21.0\namplitude = [8.0, 0.0]\n"
    )
    for flags, names in (([], {"B", "other"}), (["--column", "B"], {"B"})):
        outcome = invoke("analyze", tmp_path / "run.npz", "--config", config, "-o", "-", *flags)
        channels = [line.split(",")[1] for line in outcome.stdout.splitlines()[1:]]
        assert (set(channels), channels.count("B")) == (names, 5)
