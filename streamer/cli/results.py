"""What `analyze` prints and writes, whoever did the work."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from streamer.channel.results import DeadTime, Peak
from streamer.cli.summary import describe
from streamer.cli.terminal import printable
from streamer.errors import InputError
from streamer.files.dead_time_csv import write_dead_time
from streamer.files.peak_csv import PeakCsv
from streamer.offline import analysis_report
from streamer.offline.analysis import Tally

STOPPED_EARLY = "stopped early; the results cover only the part read"


class Targets(NamedTuple):
    """The files to write."""

    peaks: Path | None = None
    dead_time: Path | None = None
    report: Path | None = None


class Results:
    """Takes peaks and finished channels in the order in which they are to appear."""

    def __init__(self, targets: Targets, table: PeakCsv | None, problems: list[str]) -> None:
        self.problems = problems
        self.crashed = False
        """Whether a problem is not the input's fault."""
        self.page = analysis_report.AnalysisReport() if targets.report else None
        self.plotted = analysis_report.MAX_PLOTTED_CHANNELS if targets.report else 0
        """How many of the first channels need a sketch."""
        self._targets, self._table = targets, table
        self._spans: list[tuple[str, DeadTime]] = []
        self._lines: list[str] = []

    def keep(self, peaks: Iterable[Peak]) -> None:
        """Write them."""
        if self._table is not None:
            self._table.write(peaks)

    def add(self, source: Path, tally: Tally, notes: Sequence[str] = ()) -> None:
        """Call after a channel's last sample."""
        self._lines += [f"  {line}" for line in describe(tally)]
        self._spans += [(tally.channel.name, span) for span in tally.dead_spans]
        if self.page is not None:
            self.page.add(source, tally, notes)

    def conclude(self, source: Path) -> None:
        """Print the channels that were added since the last call, and save their dead time."""
        if self._lines:
            print(*map(printable, [str(source), *self._lines]), sep="\n")
            self._lines = []
        if self._targets.dead_time is not None:
            write_dead_time(self._targets.dead_time, self._spans)


@contextmanager
def writing(targets: Targets, problems: list[str]) -> Iterator[Results]:
    """Problems are raised at the end. The report is written even after a stop, and says so."""
    with ExitStack() as stack:
        table = stack.enter_context(PeakCsv(targets.peaks)) if targets.peaks else None
        if targets.dead_time is not None:
            # A path that cannot be written should fail before the long part.
            write_dead_time(targets.dead_time, [])
        results = Results(targets, table, problems)
        try:
            yield results
        except KeyboardInterrupt:
            if results.page is not None and targets.report is not None:
                results.page.write(targets.report, [*problems, STOPPED_EARLY])
            raise
    if results.page is not None and targets.report is not None:
        results.page.write(targets.report, problems)
    for what, path in zip(("Peaks", "Dead time", "Report"), targets, strict=True):
        if path is not None:
            print(f"{what} written to {printable(str(path))}")
    if problems:
        raise (ChildProcessError if results.crashed else InputError)("\n".join(problems))
