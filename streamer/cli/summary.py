"""What an analysed channel comes to, in a few lines."""

import math

from streamer.channel.results import FitStatus
from streamer.offline.misfits import misfits
from streamer.offline.summary import ChannelSummary

_SHAPE_SOURCES = {
    "given": "given",
    "learned": "learned",
    "learning": "still being learned",
    "default": "the default shape, for want of a clear pulse to learn from; try --rise and --decay",
}


def describe(summary: ChannelSummary) -> list[str]:
    """Counts, time and the state of the fit."""
    processor = summary.processor
    settings, status = processor.settings, processor.status()
    totals, elapsed_s = processor.totals, summary.elapsed_s
    plural = "" if totals.peaks == 1 else "s"
    lines = [
        f"{processor.name}: {totals.peaks} peak{plural} in {_duration(elapsed_s)} "
        f"at {settings.rate_hz:g} Hz ({settings.method})"
    ]
    if rate := summary.rate_hz:
        lines.append(f"  rate   {rate.value:.3g} +/- {rate.error:.2g} Hz")
    if elapsed_s > 0:
        dead = ", ".join(f"{_duration(time_s)} {why}" for why, time_s in totals.dead_s.items())
        lines.append(f"  live   {summary.live_s / elapsed_s:.1%}" + (dead and f"; dead: {dead}"))
    if summary.flagged_count:
        flags = ", ".join(f"{count} {flag}" for flag, count in summary.flags.most_common())
        lines.append(f"  flags  on {summary.flagged_count} of the peaks: {flags}")
    if math.isfinite(status.noise_rms):
        lines.append(f"  noise  {status.noise_rms * processor.gain:.3g} {settings.unit} rms")
    lines += [f"  {name:6} {text}" for name, text in summary.gain_figures().items()]
    lines.append(f"  pulse  {describe_shape(status)}")
    return [*lines, *(f"  WARNING: {misfit.finding}" for misfit in misfits(summary))]


def describe_misfits(summary: ChannelSummary) -> list[str]:
    """The warnings in full, each with the channel's name."""
    return [f"{summary.processor.name}: {misfit}" for misfit in misfits(summary)]


def describe_shape(status: FitStatus) -> str:
    """The pulse shape and where it came from."""
    if status.shape is None:
        return "unknown"
    sign = "" if status.polarity == "auto" else f"{status.polarity}, "
    shape, source = status.shape, _SHAPE_SOURCES[status.shape_source]
    constants = f"{sign}rise {shape.rise_s:.3g} s, decay {shape.decay_s:.3g} s"
    if shape.table is None:
        return f"{constants} ({source})"
    return f"{constants} ({source}; a curve that only a template file gives exactly)"


def _duration(seconds: float) -> str:
    seconds = round(seconds, 6)
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
