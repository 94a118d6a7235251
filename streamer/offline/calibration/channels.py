"""Calibrates each channel of a table of peaks, a data folder or a recording."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from streamer.config import AnalysisConfig, Config
from streamer.errors import InputError
from streamer.files.assumptions import rate_notes, unmatched_channels
from streamer.files.recording import RecordingReader, open_peaks
from streamer.files.recording.recording import file_named_in_errors
from streamer.files.recording.table import Table
from streamer.files.settings import channel_settings, open_channels
from streamer.offline.calibration.calibration import Calibration, PeakEnergies, calibrate
from streamer.offline.calibration.line_choice import KnownLines
from streamer.offline.calibration.peak_file import read_spectra
from streamer.offline.calibration.recording import spectrum_of, with_rates
from streamer.offline.calibration.stored_peaks import stored_spectrum
from streamer.offline.injection import ProgressBar, ReferenceRun
from streamer.store.reader import Reader
from streamer.store.time_range import TimeRange


@dataclass
class FileCalibration:
    """A channel with a problem stops no other."""

    known: KnownLines
    config: Config
    flags: dict[str, Any]
    """The analysis flags that were given, which `config` includes."""
    source_rates: bool
    """Whether to inject pulses into a recording, for the true rate of each line."""
    progress_bar: ProgressBar
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def run(
        self, file: Path, channels: list[str], reading: dict[str, Any]
    ) -> Iterator[Calibration]:
        """Yield the calibration of each of `channels`, or of all that the file has."""
        if file.is_dir():
            spectra = self._from_folder(file, channels)
        elif table := open_peaks(file, **reading):
            spectra = self._from_table(file, table, channels)
        else:
            recording = open_channels(file, channels, self.config, **reading)
            self.warnings += unmatched_channels(self.config, recording.known_channels)
            for name in recording.channels:
                yield from self._try(name, partial(self._from_recording, recording, name))
            self.notes += recording.notes + rate_notes(recording, self.config)
            return
        for spectrum in spectra:
            yield from self._try(spectrum.channel, partial(calibrate, spectrum, self.known))

    def _from_folder(self, folder: Path, channels: list[str]) -> list[PeakEnergies]:
        self._note_unused(self.flags)
        with Reader(folder) as reader:
            self.warnings += unmatched_channels(self.config, reader.channels)
            names = reader.choose(channels) if channels else reader.fitted_channels
            return [stored_spectrum(reader, name, TimeRange()) for name in names]

    def _from_table(self, file: Path, table: Table, channels: list[str]) -> list[PeakEnergies]:
        self._note_unused(name for name in self.flags if name != "gain")
        with file_named_in_errors(file):
            peaks = read_spectra(table, channels)
        self.notes += table.notes
        self.warnings += unmatched_channels(self.config, peaks.channels)
        return [replace(one, gain=self._gain_behind(one)) for one in peaks.spectra]

    def _gain_behind(self, spectrum: PeakEnergies) -> float | None:
        """A config in another unit than the peaks is not the one that they were made with."""
        analysis, default = self.config.analysis_for(spectrum.channel), AnalysisConfig()
        told = analysis.model_fields_set
        if spectrum.unit == analysis.unit or ("gain" in told and "unit" not in told):
            return analysis.gain
        if "gain" in self.flags:
            return float(self.flags["gain"])
        if spectrum.unit != default.unit:
            return None
        self.notes.append(
            f"the peaks of {spectrum.channel!r} are in {spectrum.unit!r} and the config is in "
            f"{analysis.unit!r}, so they were taken to have a gain of 1; if not, give --gain"
        )
        return default.gain

    def _note_unused(self, names: Iterable[str]) -> None:
        if flags := ", ".join(f"--{name.replace('_', '-')}" for name in names):
            self.notes.append(f"its peaks are fitted already, so {flags} had no effect")

    def _try(self, name: str, fit: Callable[[], Calibration]) -> Iterator[Calibration]:
        try:
            result = fit()
        except InputError as error:
            self.problems.append(f"channel {name!r}: {error}")
            return
        if result.gain is None:
            self.problems.append(
                f"channel {name!r}: its peaks are in {result.spectrum.unit!r} already; "
                "for the new gain, give the one they were made with by --gain, "
                "or by a --config in that unit"
            )
        if (own := self.config.channels.get(name)) and (own.heater_energy or own.gain_line):
            self.warnings.append(
                f"channel {name!r}: heater_energy or gain_line sets its gain; multiply that key "
                "by the new gain over the old one, and leave gain as it is"
            )
        if own and own.calibrations and result.spectrum.since is None:
            self.warnings.append(
                f"channel {name!r}: multiply each gain in its calibrations by the same factor"
            )
        yield result

    def _from_recording(self, recording: RecordingReader, name: str) -> Calibration:
        settings = channel_settings(self.config, name, recording.rate_hz)
        with self.progress_bar(f"Analysing {name}") as show:
            reference = ReferenceRun.of(recording, name, settings, show)
        result = calibrate(spectrum_of(reference), self.known)
        if not self.source_rates:
            return result
        with self.progress_bar(f"Injecting into {name}") as show:
            return with_rates(result, reference, show)
