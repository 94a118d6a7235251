"""Spectra from the peaks CSV that `analyze` writes."""

import csv
import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamer.config import Config
from streamer.errors import InputError
from streamer.offline.calibration.calibration import PeakEnergies

MAX_CHANNELS = 4096
_NEEDED = {"channel", "energy", "unit", "flags"}
_HEADER_BYTES = 4096


@dataclass
class _ChannelColumns:
    unit: str
    energies: "array[float]" = field(default_factory=lambda: array("d"))
    errors: "array[float]" = field(default_factory=lambda: array("d"))
    flagged: int = 0


def holds_peaks(path: Path) -> bool:
    """Whether a file starts with the columns of a peak."""
    try:
        with path.open("rb") as file:
            header = file.readline(_HEADER_BYTES).decode("utf-8-sig", "replace")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return {name.strip('"') for name in header.strip().split(",")} >= _NEEDED


def read_spectra(path: Path, channels: Sequence[str], config: Config) -> list[PeakEnergies]:
    """The named channels, or all. The file holds no gain, so `config` has to tell it."""
    gathered: dict[str, _ChannelColumns] = {}
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = csv.DictReader(file)
        try:
            for row in rows:
                if None in row.values():
                    # The writer may be in the middle of the last row.
                    if next(rows, None) is None:
                        break
                    raise ValueError("the row before it is cut short")
                _take(row, gathered, channels)
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}, line {rows.line_num}: {error}") from None
    if missing := [name for name in channels if name not in gathered]:
        raise InputError(f"{path} has no peaks of channel {missing[0]!r}")
    if not gathered:
        raise InputError(f"{path} holds no peaks")
    spectra = []
    for name, one in gathered.items():
        analysis = config.analysis_for(name)
        told = "gain" in analysis.model_fields_set or one.unit == analysis.unit
        energies, errors = np.array(one.energies), np.array(one.errors)
        gain = analysis.gain if told else None
        spectra.append(PeakEnergies(name, energies, errors, one.unit, gain, one.flagged))
    return spectra


def _take(
    row: dict[str, str], gathered: dict[str, _ChannelColumns], channels: Sequence[str]
) -> None:
    name, unit = _text(row["channel"]), _text(row["unit"])
    if channels and name not in channels:
        return
    one = gathered.setdefault(name, _ChannelColumns(unit))
    if len(gathered) > MAX_CHANNELS:
        raise ValueError(f"there are over {MAX_CHANNELS} channels; choose with --channel")
    if unit != one.unit:
        raise ValueError(
            f"channel {name!r} changes from {one.unit!r} to {unit!r}; keep the peaks of one gain"
        )
    if row["flags"].strip():
        one.flagged += 1
    else:
        one.energies.append(float(row["energy"] or math.nan))
        one.errors.append(float(row.get("energy_error") or math.nan))


def _text(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@", "'\t", "'\r")) else cell
