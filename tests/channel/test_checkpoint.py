import dataclasses
import typing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import daq_sim
from daq_sim import Fault
from streamer.channel import checkpoint
from streamer.channel.processor import ChannelProcessor
from streamer.fit.method import METHODS
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.scatter import PulseScatter
from streamer.fit.template.shape import DEFAULT_SHAPE, PulseShape
from tests.support.processors import process
from tests.support.signals import with_pulses

FORMAT = Path(__file__).with_name("checkpoint_format.txt")


def saved(processor):
    return checkpoint.encode(processor.checkpoint(), processor.settings)


@pytest.mark.parametrize("method", METHODS)
def test_a_channel_restored_after_every_block_gives_the_same_results(method):
    faults = [Fault("jump", 500), Fault("heater", 900), Fault("nan", 1400), Fault("noise", 2000)]
    samples = daq_sim.simulate("rough", hours=1, seed=5, faults=faults).samples["B"]
    settings, peaks = AnalysisSettings(method=method), 0
    steady, restored = (ChannelProcessor("B", settings, measure_rate=True) for _ in range(2))
    for index in range(0, len(samples), 577):
        block, frontier = (samples[index : index + 577], index, 1e9 + index / 10), steady.frontier()
        state = checkpoint.decode(saved(restored), "B", settings, measure_rate=True)
        restored = ChannelProcessor("B", settings, True, state)
        restored.continue_after(frontier, [])
        expected, found = (
            [(chunk.peaks, chunk.live_s) for chunk in process(one, *block)]
            for one in (steady, restored)
        )
        assert found == expected
        peaks += sum(len(chunk_peaks) for chunk_peaks, _ in found)
    assert [chunk.peaks for chunk in restored.flush()] == [one.peaks for one in steady.flush()]
    assert peaks > 20


@pytest.mark.parametrize("change", [{"lead_steps": 2}, {"scatter": PulseScatter(height=70.0)}])
def test_a_fit_is_restored_only_for_the_very_same_given_template(change):
    shape = PulseShape.from_table(DEFAULT_SHAPE.at(np.arange(200) / 10), 0.1, lead_steps=1)
    processor = ChannelProcessor("A", AnalysisSettings(shape=shape, polarity="positive"))
    process(processor, with_pulses([300], 1000))
    data, other = saved(processor), replace(shape, **change)
    restored = checkpoint.decode(data, "B", processor.settings, measure_rate=False).fit
    np.testing.assert_equal(
        dataclasses.asdict(restored.learner.settings.shape), dataclasses.asdict(shape)
    )
    assert parts(data, shape=other, polarity="positive") == "time_base samples"


@pytest.fixture(scope="module")
def learned():
    processor = ChannelProcessor("A", AnalysisSettings())
    process(processor, with_pulses(range(100, 4000, 400), 4000))
    return saved(processor)


def parts(data, measure_rate=False, **changes):
    restored = checkpoint.decode(data, "B", replace(AnalysisSettings(), **changes), measure_rate)
    return " ".join(name for name, part in vars(restored).items() if part)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "time_base samples template fit"),
        ({"gain": 2.0, "unit": "keV"}, "time_base samples template fit"),
        ({"threshold": 4.0}, "time_base samples template"),
        ({"method": "wavelet"}, "time_base samples template"),
        ({"polarity": "negative"}, "time_base samples"),
        ({"shape": DEFAULT_SHAPE}, "time_base samples"),
        ({"measure_rate": True}, "template"),
        ({"rate_hz": 20.0}, ""),
    ],
)
def test_new_settings_restore_what_still_holds(learned, changes, expected):
    assert parts(learned, **changes) == expected


@pytest.mark.parametrize("spoil", [slice(0), slice(10), slice(-1), slice(1, None)])
def test_a_damaged_checkpoint_restores_nothing(learned, spoil):
    assert parts(learned[spoil]) == ""


@pytest.mark.parametrize(
    ("reference", "keys", "gain", "fired"),
    [
        ("heater", {"heater": "pulser", "heater_energy": 40.0}, 1.0719092, 60),
        ("line", {"gain_line": 7.3}, 1.0366954, 0),
    ],
)
def test_version_1_of_the_gain_is_read_as_it_was_written(reference, keys, gain, fired):
    """The files hold the gain alone, after four hours of the scenario `heater`."""
    data = FORMAT.with_name(f"gain-1-{reference}.checkpoint").read_bytes()
    settings = AnalysisSettings(**keys)
    for _ in range(2):  # The second time, as it is written today.
        processor = ChannelProcessor(
            "B", settings, False, checkpoint.decode(data, "B", settings, False)
        )
        status, data = processor.status().stabilised, saved(processor)
        assert (status.gain, status.is_certain, status.fired) == (pytest.approx(gain), True, fired)


def describe(kind, seen):
    """A line for each record type that can be reached from this one."""
    for argument in typing.get_args(kind):
        describe(argument, seen)
    if (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")) and kind.__name__ not in seen:
        fields = typing.get_type_hints(kind)
        assert not any(name.startswith("_") for name in fields), kind
        seen[kind.__name__] = " ".join(fields)
        for annotation in fields.values():
            describe(annotation, seen)
    return seen


def format_listing():
    lines = []
    for name, kind in typing.get_type_hints(checkpoint.Checkpoint).items():
        records = describe(kind, {})
        for method in METHODS.values() if name == "fit" else ():
            describe(method, records)
        lines.append(f"{name}, version {checkpoint.VERSIONS[name]}")
        lines += [f"  {record}: {fields}" for record, fields in records.items()]
    return "\n".join(lines) + "\n"


def test_no_field_changes_without_a_new_version():
    """If this fails, raise the part's version, and then write the listing anew."""
    assert format_listing() == FORMAT.read_text()
