"""Dates and times of day, as seconds."""

import math
import re
from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np

from streamer.errors import InputError
from streamer.files.recording.cells import is_missing
from streamer.files.recording.options import ReadOptions
from streamer.fit.arrays import Floats

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_DATE = rf"(?P<a>\d{{1,4}}|{_MONTH})(?P<mark>[-/. ])(?P<b>\d\d?|{_MONTH})(?:(?P=mark)|, )(?P<c>\d+)"
_DAY = re.compile(_DATE, re.IGNORECASE)
_STAMP = re.compile(
    rf"(?:{_DATE}(?:T|_|,? +))?(?P<h>\d{{1,4}}):(?P<m>\d\d)(?::(?P<s>\d\d))?(?P<part>[.,]\d+)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"\d{8}T\d{6}(?:[.,]\d+)?(?:Z|[+-]\d{4})?")
_HOUR_S = 3600.0
_DAY_S = 24 * _HOUR_S
_CLOCK_CHANGE_SLACK_S = 2.0


def is_day(cell: str) -> bool:
    """Whether a cell is a date alone."""
    match = _DAY.fullmatch(cell.strip())
    return bool(match and len(match["c"]) != 3 and (match["mark"] != " " or match[0][3].isalpha()))


def is_stamp(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date."""
    return bool(_STAMP.fullmatch(cell.strip()) or _COMPACT.fullmatch(cell.strip()))


class Dates:
    """Reads one column from top to bottom: midnight and summer time depend on the row before."""

    def __init__(self, options: ReadOptions, examples: Iterable[str]) -> None:
        self._zone, self._zone_given = options.zone(), options.time_zone is not None
        self._order = options.date_order or _evident_order(examples)
        self.previous_s = math.nan

    def seconds(self, cells: Sequence[str]) -> Floats:
        """Unix times, or seconds from the first midnight. Text raises `ValueError`."""
        return np.fromiter(map(self._next, cells), np.float64, len(cells))

    def _next(self, cell: str) -> float:
        cell = cell.strip()
        if is_missing(cell):
            return math.nan
        try:
            moment = self._parse(cell)
            self.previous_s = self._unix(moment, cell) if isinstance(moment, datetime) else moment
        except InputError:
            raise
        except (ValueError, OverflowError):
            raise ValueError(f"{cell[:40]!r} is not a date or a time") from None
        return self.previous_s

    def _parse(self, cell: str) -> datetime | float:
        if len(cell) > 14 and (cell[4] == "-" or cell[8] == "T"):
            try:
                return datetime.fromisoformat(cell)
            except ValueError:
                pass
        if not (match := _STAMP.fullmatch(cell)):
            raise ValueError
        hour, minute, second = int(match["h"]), int(match["m"]), int(match["s"] or 0)
        part_s = float("0." + match["part"][1:]) if match["part"] else 0.0
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].upper() == "PM")
        if match["a"]:
            zone = match["zone"] or ""
            day = "{:04}-{:02}-{:02}".format(*self._day(match))
            clock = f"{hour:02}:{minute:02}:{second:02}{match['part'] or ''}"
            return datetime.fromisoformat(f"{day}T{clock}{'Z' if zone.isalpha() else zone}")
        # A spreadsheet shows fine times as minutes and seconds alone: 59:59.9.
        if match["part"] and not match["s"]:
            return self._unwrapped(hour * 60 + minute + part_s, _HOUR_S)
        return self._unwrapped(hour * _HOUR_S + minute * 60 + second + part_s, _DAY_S)

    def _unwrapped(self, time_s: float, turn_s: float) -> float:
        if self.previous_s - time_s > turn_s / 2:
            time_s += turn_s * round((self.previous_s - time_s) / turn_s)
        return time_s

    def _day(self, match: re.Match[str]) -> tuple[int, int, int]:
        a, b, c = match["a"], match["b"], match["c"]
        if a.isdigit() and len(a) == 4:
            year, month, day = a, b, c
        elif a.isalpha() or (b.isdigit() and self._order == "mdy"):
            month, day, year = a, b, c
        elif b.isalpha() or self._order == "dmy":
            day, month, year = a, b, c
        else:
            raise InputError(
                f"{match[0]!r} may have the day or the month first; give --date-order dmy or mdy"
            )
        place = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        return int(year) + 2000 * (len(year) == 2), place, int(day)

    def _unix(self, moment: datetime, cell: str) -> float:
        if moment.tzinfo is not None:
            return moment.timestamp()
        moment = datetime.combine(moment, moment.time(), self._zone)
        time_s = moment.timestamp()
        step_s = time_s - self.previous_s
        if not self._zone_given and abs(abs(step_s) - _HOUR_S) < _CLOCK_CHANGE_SLACK_S:
            raise InputError(
                f"time jumps by an hour at {cell!r}, as when summer time starts or ends; "
                "give the --time-zone, such as Europe/Paris, or UTC if the jump is real"
            )
        # The hour that comes twice in autumn.
        return moment.replace(fold=1).timestamp() if step_s < -_CLOCK_CHANGE_SLACK_S else time_s


def _evident_order(examples: Iterable[str]) -> str | None:
    for match in filter(None, (_DAY.match(cell.strip()) for cell in examples)):
        if match["a"].isdigit() and match["b"].isdigit():
            if int(match["b"]) > 12:
                return "mdy"
            if int(match["a"]) > 12 or match["mark"] == ".":
                return "dmy"
    return None
