"""Spectra from a table of peaks, as `analyze` and `export` write it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamer.channel.results import HEATER
from streamer.errors import InputError
from streamer.files.csv_cells import cell_text
from streamer.files.recording import naming
from streamer.files.recording.cells import is_missing
from streamer.files.recording.table import Table
from streamer.offline.calibration.calibration import PeakEnergies


class PeakFile(NamedTuple):
    """The spectra have no gain, since the file does not record it."""

    spectra: list[PeakEnergies]
    channels: list[str]
    """All that the file has."""


def read_spectra(table: Table, channels: Sequence[str]) -> PeakFile:
    """The named channels, or all."""
    spelling = {naming.plain(name): name for name in table.names + table.unusable}
    if lacking := sorted(naming.PEAK_COLUMNS - spelling.keys()):
        raise InputError(f"its peaks lack the column {lacking[0]!r}; save them with all columns")
    texts = [spelling[name] for name in ("channel", "unit", "flags")]
    names, units, flags = map(table.read_as_labels, texts)
    numbers = [spelling[name] for name in ("energy", "energy_error") if name in spelling]
    if text := [name for name in numbers if name not in table.names]:
        raise InputError(f"column {text[0]!r} holds no numbers; check --decimal")
    blocks = [rows.values for rows in table.read(list(map(table.names.index, texts + numbers)))]
    if not blocks:
        raise InputError("it holds no peaks")
    name_of, unit_of, flags_of, energies, *stated = np.concatenate(blocks).T
    errors = stated[0] if stated else np.full_like(energies, np.nan)
    clean = np.array(list(map(is_missing, flags.texts)))[flags_of.astype(int)]
    of_heater = np.array([HEATER in text.split() for text in flags.texts])[flags_of.astype(int)]
    places = {cell_text(name): place for place, name in enumerate(names.texts)}
    if places.pop("", None) is not None:
        table.note("rows with no channel were left out")
    if not places:
        raise InputError("none of its peaks names a channel")

    def spectra() -> Iterator[PeakEnergies]:
        for name in dict.fromkeys(channels or places):
            if name not in places:
                raise InputError(f"it has no peaks of channel {name!r}")
            own = name_of == places[name]
            unit, *others = (cell_text(units.texts[int(one)]) for one in np.unique(unit_of[own]))
            if others:
                raise InputError(
                    f"channel {name!r} has peaks in {unit!r} and in {others[0]!r}; "
                    "keep the peaks of one gain"
                )
            used = own & clean
            flagged = int((own & ~of_heater).sum() - used.sum())
            yield PeakEnergies(name, energies[used], errors[used], unit, None, flagged)

    return PeakFile(list(spectra()), list(places))
