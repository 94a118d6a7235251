"""The files that `analyze` writes."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

from streamer.channel.results import DeadTime, Peak
from streamer.files.dead_time_csv import write_dead_time
from streamer.files.peak_csv import PeakCsv
from streamer.offline import analysis_report
from streamer.offline.summary import ChannelSummary


class OutputPaths(NamedTuple):
    """None for a file that is not wanted."""

    peaks: Path | None = None
    dead_time: Path | None = None
    report: Path | None = None


class OutputFiles:
    """Takes peaks and finished channels in the order in which they are to appear."""

    def __init__(self, paths: OutputPaths) -> None:
        self.plotted = analysis_report.MAX_PLOTTED_CHANNELS if paths.report else 0
        """How many of the first channels need plot data."""
        self._paths = paths
        self._report = analysis_report.AnalysisReport()
        self._dead: list[tuple[str, DeadTime]] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            path = self._paths.peaks
            self._peaks = stack.enter_context(PeakCsv(path)) if path else None
            # A path that cannot be written should fail before the long part.
            self.save_dead_time()
            self._open_files = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        self._open_files.close()

    def add_peaks(self, peaks: Iterable[Peak]) -> None:
        """They are on disk at once."""
        if self._peaks is not None:
            self._peaks.write(peaks)

    def add_channel(self, source: Path, summary: ChannelSummary, notes: Sequence[str] = ()) -> None:
        """Call after a channel's last sample."""
        self._dead += [(summary.processor.name, span) for span in summary.dead_spans]
        if self._paths.report is not None:
            self._report.add(source, summary, notes)

    def save_dead_time(self) -> None:
        """Of all channels so far."""
        if self._paths.dead_time is not None:
            write_dead_time(self._paths.dead_time, self._dead)

    def save_report(self, problems: Sequence[str]) -> None:
        """`problems` tell the reader what is missing."""
        if self._paths.report is not None:
            self._report.write(self._paths.report, problems)
