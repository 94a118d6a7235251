"""What a user can say about a file where the file does not."""

import codecs
import math
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

from streamer.errors import InputError

NO_TIME_COLUMN = "none"
_LEAST_TICK_RATE_HZ = 1e-6


@dataclass(frozen=True)
class ReadOptions:
    """The reading flags. None leaves the matter to the file."""

    time_column: str | None = None
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] | None = None
    tick_rate: float | None = None
    """In Hz, for a time column that counts the ticks of a clock."""
    time_zone: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    delimiter: Literal["comma", "semicolon", "tab", "space", "bar"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    header_line: int | None = None
    """Counted from 1; 0 if the columns have no names."""
    sheet: str | None = None
    resample: bool = False
    labelled_rows: bool = False
    """For a table of peaks, whose rows may start with a name such as #1. It has no flag."""

    def __post_init__(self) -> None:
        self.zone()
        if self.tick_rate is not None and not _LEAST_TICK_RATE_HZ <= self.tick_rate < math.inf:
            raise InputError("--tick-rate: should be the clock's frequency in Hz, such as 60e6")
        if self.tick_rate and self.time_unit:
            raise InputError("give either --tick-rate or --time-unit")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding: {self.encoding!r} is unknown; try utf-8, utf-16 or cp1252"
                ) from None
        if self.header_line is not None and self.header_line < 0:
            raise InputError("--header-line: should be a line number from 1, or 0 for none")

    @property
    def decimal_mark(self) -> str | None:
        """The character, if it was given."""
        return {"point": ".", "comma": ",", None: None}[self.decimal]

    def zone(self) -> tzinfo:
        """The zone of dates that name none."""
        if self.time_zone in (None, "UTC"):
            return UTC
        try:
            return ZoneInfo(str(self.time_zone))
        except (LookupError, ValueError, OSError):
            raise InputError(
                f"--time-zone: {self.time_zone!r} is unknown; give a name such as Europe/Paris"
            ) from None
