from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import daq_sim
from streamer.errors import InputError
from streamer.files.recording import open_recording
from streamer.fit.settings import AnalysisSettings
from streamer.fit.template.shape import DEFAULT_SHAPE, two_exponential
from streamer.offline import injection
from streamer.offline.calibration.calibration import calibrate
from streamer.offline.calibration.line_choice import KnownLines
from streamer.offline.calibration.recording import spectrum_of, with_rates
from streamer.offline.estimate import binomial
from streamer.offline.injection import ReferenceRun, inject
from streamer.offline.validation.efficiency import measure_efficiency

GIVEN = AnalysisSettings(shape=DEFAULT_SHAPE, polarity="positive")


@pytest.fixture(autouse=True)
def in_own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def reference_of(samples, settings=GIVEN):
    np.save("B.npy", samples)
    return ReferenceRun.of(open_recording(Path("B.npy")), "B", settings)


def noise(count=30_000):
    return np.random.default_rng(0).normal(size=count)


def with_train(samples, height, every, rise=11.0, decay=30.0):
    time = np.arange(len(samples), dtype=float)
    onsets = np.arange(200.3, len(samples) - 200, every)
    return samples + height * sum(two_exponential(time - onset, rise, decay) for onset in onsets)


def test_cell_b_gives_back_its_lines_and_their_rates_despite_dead_time():
    samples = daq_sim.simulate("cell-b", seed=1).samples["B"].copy()
    samples[100_000:250_000] = np.nan
    reference = reference_of(samples, AnalysisSettings())
    result = calibrate(spectrum_of(reference), KnownLines((7.3, 13.6)))
    for line, true_hz in zip(with_rates(result, reference).lines, (0.008, 0.002), strict=True):
        assert line.fit.position.value == pytest.approx(line.energy, rel=0.01)
        assert line.rate.live_s == pytest.approx(40_800, rel=0.01)
        assert 0.9 < line.rate.efficiency.value < 1
        assert line.rate.rate_hz.error < 0.15 * true_hz
        assert line.rate.rate_hz.value == pytest.approx(true_hz, abs=2 * line.rate.rate_hz.error)


def test_pulses_take_the_learned_shape_polarity_and_unit():
    volts = -1e-7 * with_train(noise(), 30, every=1500, rise=5.0, decay=12.0)
    reference = reference_of(volts, AnalysisSettings(gain=1e7, unit="keV"))
    curve = measure_efficiency(reference, (0.2, 10), pulses_each=60)
    faint, clear = curve.points
    assert (curve.polarity, curve.decay_s) == ("negative", pytest.approx(1.2, rel=0.15))
    assert faint.efficiency.value < 0.1 < 0.9 < clear.efficiency.value
    assert abs(clear.bias.value) < 4 * clear.bias.error
    assert 0.15 < clear.resolution.value < 0.45


def test_pulses_already_there_are_not_counted_as_recovered(monkeypatch):
    reference = reference_of(with_train(noise(), 10, every=150))
    # Nothing is really added, yet a fifth of the onsets fall by a pulse of that very energy.
    signal = injection._InjectedPulses.signal
    monkeypatch.setattr(
        injection._InjectedPulses, "signal", lambda *arguments: 0 * signal(*arguments)
    )
    trials = inject(reference, [10.0], 100)
    assert len(reference.found.onsets) > 190
    assert len(trials.clean) > 90
    assert not trials.clean.any()


def test_dead_time_takes_no_part_in_the_efficiency():
    samples = noise()
    samples[5000:20_000] = np.nan
    curve = measure_efficiency(reference_of(samples), (20,), pulses_each=70)
    assert curve.live_s == pytest.approx(1500, rel=0.03)
    assert curve.points[0].injected == pytest.approx(85, abs=20)
    assert curve.points[0].efficiency.value > 0.93


def test_the_result_does_not_depend_on_how_the_file_is_cut(monkeypatch):
    reference = reference_of(noise(10_000))
    whole = inject(reference, [5.0, 50.0], 5)
    (piece,) = reference.recording.pieces()
    pieces = [
        replace(piece, index=start, samples={"B": piece.samples["B"][start : start + 77]})
        for start in range(0, 10_000, 77)
    ]
    monkeypatch.setattr(reference.recording, "pieces", lambda: iter(pieces))
    assert whole.clean.sum() > 10
    np.testing.assert_allclose(
        inject(reference, [5.0, 50.0], 5).found_energies, whole.found_energies
    )


def test_a_channel_without_live_time_is_refused():
    with pytest.raises(InputError, match="no live time"):
        measure_efficiency(reference_of(np.full(3000, np.nan)))


def test_a_perfect_efficiency_still_has_an_error():
    assert binomial(100, 100).error == pytest.approx(0.005, rel=0.02)
    assert binomial(5000, 10_000).error == pytest.approx(0.005, rel=0.001)
