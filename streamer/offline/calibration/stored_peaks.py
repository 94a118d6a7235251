"""Spectra from the peaks in a data folder."""

import math

from streamer.offline.calibration.calibration import PeakEnergies
from streamer.store.reader import Reader
from streamer.store.spectra import exposure
from streamer.store.time_range import TimeRange

MAX_PEAKS = 200_000
"""The newest so many of a channel are used. They fix a line far better than a gain is stable."""


def stored_spectrum(
    reader: Reader, channel: str, wanted: TimeRange, most: int = MAX_PEAKS
) -> PeakEnergies:
    """At the present calibration, whatever each peak was published with.

    If calibrations start at several times, only the peaks of the last one in the range are taken.
    """
    scale, records = reader.scale(channel), exposure(reader, channel, wanted).records
    gain, since, until = scale.piece_at(records["timestamp"][-1] if len(records) else math.inf)
    records = records[(since <= records["timestamp"]) & (records["timestamp"] < until)][-most:]
    clean = records[~records["flagged"]]
    energies, errors = gain * clean["height"], gain * clean["height_error"]
    flagged, start = len(records) - len(clean), since if since > -math.inf else None
    return PeakEnergies(channel, energies, errors, scale.unit, gain, flagged, start)
