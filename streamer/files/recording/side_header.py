"""Settings in columns beside the first samples, as Tektronix and LeCroy oscilloscopes write."""

from dataclasses import dataclass, field
from itertools import islice

from streamer.files.recording import dialect
from streamer.files.recording.dialect import Row
from streamer.files.recording.settings import Setting, read_setting

# A name, a value and a unit.
_WIDTH = 3
# Tektronix writes under 20 settings.
_MAX_ROWS = 100


@dataclass
class SideHeader:
    """Empty if the file has none."""

    places: set[int] = field(default_factory=set)
    settings: list[Setting] = field(default_factory=list)
    names: dict[int, str] = field(default_factory=dict)
    """The names that it gives to columns of samples, by their place."""

    def blanked(self, row: Row) -> Row:
        """The row without the settings."""
        return ["" if place in self.places else cell for place, cell in enumerate(row)]


def find_side_header(rows: dict[int, Row], width: int) -> SideHeader:
    """Columns that are empty further down, and hold a word and its value beside the first row."""
    side = SideHeader()
    usual = [row for row in rows.values() if len(row) == width]
    later = usual[len(usual) // 2 :]
    empty = {place for place in range(width) if not any(row[place].strip() for row in later)}
    if not any(place + 1 in empty for place in empty):
        return side
    numeric = {place for place in range(width) if dialect.is_value(later[0][place])}
    padded = ((at, row + [""] * (width - len(row))) for at, row in islice(rows.items(), _MAX_ROWS))
    data = {at: row for at, row in padded if all(dialect.is_value(row[one]) for one in numeric)}
    first = next(iter(data.values()), later[0])
    for place in sorted(empty):
        key = first[place].strip()
        has_value = place + 1 in empty and first[place + 1].strip()
        if place in side.places or not (has_value and key[:1].isalpha()) or dialect.is_value(key):
            continue
        span = [one for one in range(place, place + _WIDTH) if one in empty]
        side.places.update(span)
        for at, row in data.items():
            key, value, *unit = (row[one].strip() for one in span)
            if setting := read_setting(at + 1, " ".join([f"{key}:", value, *unit])):
                side.settings.append(setting)
            # A time and a sample follow each block of settings.
            if key == "Source" and {span[-1] + 1, span[-1] + 2} <= numeric:
                side.names[span[-1] + 2] = value
    return side
