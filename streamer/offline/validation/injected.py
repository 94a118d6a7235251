"""Validation on a user's own recording, by injection into each of its channels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path

from streamer.config import Config
from streamer.errors import InputError
from streamer.files.recording import RecordingReader
from streamer.files.settings import channel_settings
from streamer.offline.analysis_report import MAX_PLOTTED_CHANNELS
from streamer.offline.html_report import ReportSection, write_report
from streamer.offline.injection import ProgressBar, ReferenceRun
from streamer.offline.validation.efficiency import EfficiencyCurve, measure_efficiency
from streamer.offline.validation.report import injection_section


@dataclass
class InjectionStudy:
    """Every channel under every one of `configs`. A channel with a problem stops no other."""

    recording: RecordingReader
    configs: Sequence[Config]
    energies: Sequence[float]
    pulses_each: int
    seed: int
    report: Path | None
    problems: list[str] = field(default_factory=list)
    _sections: list[ReportSection] = field(default_factory=list)

    def run(self, progress_bar: ProgressBar) -> Iterator[EfficiencyCurve]:
        """Yield each curve as it is measured."""
        for name, config in product(self.recording.channels, self.configs):
            try:
                settings = channel_settings(config, name, self.recording.rate_hz)
                with progress_bar(f"Analysing {name}") as show:
                    reference = ReferenceRun.of(self.recording, name, settings, show)
                with progress_bar(f"Injecting into {name}") as show:
                    curve = measure_efficiency(
                        reference, self.energies, self.pulses_each, self.seed, show
                    )
                yield curve
                if self.report is not None:
                    with_trace = len(self._sections) < MAX_PLOTTED_CHANNELS
                    self._sections.append(injection_section(reference, curve, with_trace))
            except InputError as error:
                self.problems.append(f"channel {name!r}: {error}")

    def save_report(self) -> None:
        """Call after `run`."""
        if self.report is not None:
            missing = [ReportSection("Not measured", self.problems)] if self.problems else []
            title = f"Efficiency in {self.recording.path.name}"
            write_report(self.report, title, [*self._sections, *missing])
