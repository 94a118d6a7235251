"""The files that `analyze` writes."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple, Self

from streamer.channel.results import DeadTime, Peak
from streamer.files.peak_csv import COLUMNS
from streamer.files.table_writer import WriteRows, open_table
from streamer.offline import analysis_report
from streamer.offline.summary import ChannelSummary


class OutputPaths(NamedTuple):
    """None for a file that is not wanted."""

    peaks: Path | None = None
    dead_time: Path | None = None
    report: Path | None = None


class _DeadTimeRow(NamedTuple):
    """On the clock of the peaks' timestamps."""

    channel: str
    start: float
    stop: float
    reason: str


def _dead_time_row(channel: str, span: DeadTime) -> _DeadTimeRow:
    start, stop = (round(float(one), 6) for one in (span.start_timestamp, span.stop_timestamp))
    return _DeadTimeRow(channel, start, stop, span.reason)


class OutputFiles:
    """Takes peaks and finished channels in the order in which they are to appear."""

    def __init__(self, paths: OutputPaths) -> None:
        self.plotted = analysis_report.MAX_PLOTTED_CHANNELS if paths.report else 0
        """How many of the first channels need plot data."""
        self._paths = paths
        self._report = analysis_report.AnalysisReport()
        self._write_peaks: WriteRows | None = None
        self._write_dead_time: WriteRows | None = None

    def __enter__(self) -> Self:
        # A path that cannot be written should fail before the long part.
        with ExitStack() as stack:
            if path := self._paths.peaks:
                self._write_peaks = stack.enter_context(open_table(path, COLUMNS, Peak))
            if path := self._paths.dead_time:
                table = open_table(path, _DeadTimeRow._fields, _DeadTimeRow)
                self._write_dead_time = stack.enter_context(table)
            self._open_files = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        self._open_files.close()

    def add_peaks(self, peaks: Iterable[Peak]) -> None:
        """As text, they are on disk at once."""
        if self._write_peaks is not None:
            self._write_peaks(map(attrgetter(*COLUMNS), peaks))

    def add_channel(self, source: Path, summary: ChannelSummary, notes: Sequence[str] = ()) -> None:
        """Call after a channel's last sample."""
        if self._write_dead_time is not None:
            name = summary.processor.name
            self._write_dead_time(_dead_time_row(name, span) for span in summary.dead_spans)
        if self._paths.report is not None:
            self._report.add(source, summary, notes)

    def save_report(self, problems: Sequence[str]) -> None:
        """`problems` tell the reader what is missing."""
        if self._paths.report is not None:
            self._report.write(self._paths.report, problems)
