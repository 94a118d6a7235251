"""Finds large pulses by their prominence, which assumes no shape, and cuts records around them."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamer.fit.arrays import Floats, bridged
from streamer.fit.template.candidates import local_rms
from streamer.fit.template.plateaus import find_pulse_tops
from streamer.fit.template.scatter import LARGE_SHARE

# All of these were chosen on simulated data.
# A record begins and ends this many widths from its first pulse. Narrow pulses count as wider.
_WIDTHS_BEFORE, _WIDTHS_AFTER, _MIN_WIDTH_SAMPLES = 6, 26, 8
# A bump counts as a pulse if its width at half height is within this range of widths.
_PULSE_WIDTHS = (0.45, 2.6)
# From this many times the smoothed noise on, a pulse is large whatever others there are.
_AMPLE_HEIGHT_RMS = 100.0


@dataclass(frozen=True, eq=False)
class PulseRecord:
    """Samples around large pulses, which are positive. Smaller pulses lie among them."""

    samples: Floats
    tops: Floats
    """Where the large pulses have their maxima."""
    heights: Floats
    complete: bool
    """False if the samples ended too soon, so that it is to be cut again."""

    @property
    def height(self) -> float:
        """Of its highest pulse."""
        return float(self.heights.max())


def record_lead(width: float) -> int:
    """How many samples a record needs before its pulse."""
    return round(_WIDTHS_BEFORE * max(width, _MIN_WIDTH_SAMPLES))


def cut_records(
    samples: Floats, first: int, peak: float, width: float, least_height: float
) -> tuple[list[PulseRecord], int]:
    """Records for the large pulses from sample `first` on, and the sample to go on from next."""
    before, after = record_lead(width), round(_WIDTHS_AFTER * max(width, _MIN_WIDTH_SAMPLES))
    tops, heights, rms = _find_bumps(samples, peak, width)
    if (new := heights[tops >= first]).size:
        least_height = max(least_height, LARGE_SHARE * np.sort(new)[-3:][0])
        large = heights >= min(least_height, _AMPLE_HEIGHT_RMS * rms)
        tops, heights = tops[large], heights[large]
    # A pulse that has only just begun is not a bump yet.
    records, stop, resume = [], first, max(len(samples) - before, first)
    for top in tops.tolist():
        if top < stop:
            continue
        start, stop = max(int(top) - before, 0), int(top) + after
        inside, complete = (start <= tops) & (tops < stop), stop <= len(samples)
        cut = samples[start:stop].copy()
        records.append(PulseRecord(cut, tops[inside] - start, heights[inside], complete))
        resume = max(resume, stop) if complete else min(resume, max(int(top - width), first))
    return records, resume


def _find_bumps(samples: Floats, peak: float, width: float) -> tuple[Floats, Floats, float]:
    """Position and prominence of each clear bump of pulse width, and the noise rms."""
    present, lag = samples == samples, max(round(width / 2), 1)
    if present.sum() < 4 * lag + 8:
        return np.zeros(0), np.zeros(0), 0.0
    filled = bridged(samples)
    smooth = uniform_filter1d(filled - filled[0], int(peak / 2) | 1)
    rms = local_rms(smooth, lag, np.finfo(float).tiny)
    widths = _PULSE_WIDTHS[0] * width, _PULSE_WIDTHS[1] * width
    bumps = find_pulse_tops(smooth, rms, widths, record_lead(width))
    bumps = bumps[present[bumps["top"]]]
    return bumps["top"].astype(float), bumps["prominence"], rms
