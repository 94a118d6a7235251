"""Calibrates each channel of a peaks CSV or of a recording."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from streamer.config import Config
from streamer.errors import InputError
from streamer.files.recording import RecordingReader, open_recording
from streamer.files.template import analysis_settings
from streamer.offline.calibration.calibration import Calibration, calibrate, spectrum_of, with_rates
from streamer.offline.calibration.line_choice import KnownLines
from streamer.offline.calibration.peak_file import holds_peaks, read_spectra
from streamer.offline.injection import ProgressBar, ReferenceRun


@dataclass
class FileCalibration:
    """A channel with a problem stops no other."""

    known: KnownLines
    config: Config
    source_rates: bool
    """Whether to inject pulses into a recording, for the true rate of each line."""
    progress_bar: ProgressBar
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def run(
        self, file: Path, channels: list[str], reading: dict[str, Any]
    ) -> Iterator[Calibration]:
        """Yield the calibration of each of `channels`, or of all that the file has."""
        if holds_peaks(file):
            for spectrum in read_spectra(file, channels, self.config):
                yield from self._try(spectrum.channel, partial(calibrate, spectrum, self.known))
            return
        recording = open_recording(file, channels, self.config.analysis.rate, **reading)
        for name in recording.channels:
            yield from self._try(name, partial(self._from_recording, recording, name))
        self.notes += recording.notes

    def _try(self, name: str, fit: Callable[[], Calibration]) -> Iterator[Calibration]:
        try:
            result = fit()
        except InputError as error:
            self.problems.append(f"channel {name!r}: {error}")
            return
        if result.gain is None:
            self.problems.append(
                f"channel {name!r}: its peaks are in {result.spectrum.unit!r} already; "
                "for the new gain, give the one they were made with by --gain or --config"
            )
        yield result

    def _from_recording(self, recording: RecordingReader, name: str) -> Calibration:
        settings = analysis_settings(self.config.analysis_for(name), recording.rate_hz)
        with self.progress_bar(f"Analysing {name}") as show:
            reference = ReferenceRun.of(recording, name, settings, show)
        result = calibrate(spectrum_of(reference), self.known)
        if not self.source_rates:
            return result
        with self.progress_bar(f"Injecting into {name}") as show:
            return with_rates(result, reference, show)
