"""Spans of dead time as CSV."""

import csv
from collections.abc import Iterable
from pathlib import Path

from streamer.channel.results import DeadTime
from streamer.errors import InputError
from streamer.files.peak_csv import csv_cell

COLUMNS = ("channel", "start", "stop", "reason")


def write_dead_time(path: Path, spans: Iterable[tuple[str, DeadTime]]) -> None:
    """Save each span with its channel, on the clock of the peaks' timestamps."""
    try:
        with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(COLUMNS)
            for channel, span in spans:
                times_s = (
                    round(float(one), 6) for one in (span.start_timestamp, span.stop_timestamp)
                )
                writer.writerow([csv_cell(channel), *times_s, span.reason])
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
