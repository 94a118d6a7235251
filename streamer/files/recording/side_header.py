"""Settings in columns beside the first samples, as Tektronix and LeCroy oscilloscopes write."""

from dataclasses import dataclass, field

from streamer.files.recording import dialect
from streamer.files.recording.dialect import Row
from streamer.files.recording.settings import Setting, read_setting

# A name, a value and a unit.
_WIDTH = 3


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
    """Columns that are empty further down, and hold a word and its value beside the first rows."""
    side = SideHeader()
    full = {at: row for at, row in rows.items() if len(row) == width}
    later = list(full.values())[len(full) // 2 :]
    empty = {place for place in range(width) if not any(row[place].strip() for row in later)}
    if not any(place + 1 in empty for place in empty):
        return side
    numeric = [place for place in range(width) if dialect.is_value(later[0][place])]
    for at, row in rows.items():
        if not numeric or len(row) <= numeric[-1]:
            continue
        for place in sorted(empty):
            span = [one for one in range(place, place + _WIDTH) if one in empty and one < len(row)]
            if span[:2] != [place, place + 1] or place - 1 in side.places:
                continue
            key, value, *unit = (row[one].strip() for one in span)
            if not (key[:1].isalpha() and value) or dialect.is_value(key):
                continue
            if not all(dialect.is_value(row[one]) for one in numeric):
                continue
            side.places.update(span)
            if setting := read_setting(at + 1, " ".join([f"{key}:", value, *unit])):
                side.settings.append(setting)
            # A time and a sample follow each block of settings.
            if key == "Source" and {span[-1] + 1, span[-1] + 2} <= set(numeric):
                side.names[span[-1] + 2] = value
    return side
