"""What an analysed channel comes to, in a few lines."""

import math

from streamer.channel.results import FitStatus
from streamer.offline.analysis import Tally

_SHAPE_SOURCES = {
    "given": "given",
    "learned": "learned",
    "learning": "still being learned",
    "default": "the default shape, for want of a clear pulse to learn from; try --rise and --decay",
}


def describe(tally: Tally) -> list[str]:
    """Counts, time and the state of the fit."""
    settings, status = tally.channel.settings, tally.channel.engine.status()
    elapsed_s = tally.live_s + sum(tally.dead_s.values())
    plural = "" if tally.peak_count == 1 else "s"
    lines = [
        f"{tally.channel.name}: {tally.peak_count} peak{plural} in {_duration(elapsed_s)} "
        f"at {settings.rate_hz:g} Hz ({settings.method})"
    ]
    if tally.live_s > 0:
        rate_hz = tally.peak_count / tally.live_s
        error_hz = math.sqrt(max(tally.peak_count, 1)) / tally.live_s
        lines.append(f"  rate   {rate_hz:.3g} +/- {error_hz:.2g} Hz")
    if elapsed_s > 0:
        dead = ", ".join(f"{_duration(time_s)} {why}" for why, time_s in tally.dead_s.items())
        lines.append(f"  live   {tally.live_s / elapsed_s:.1%}" + (dead and f"; dead: {dead}"))
    if tally.flagged_count:
        flags = ", ".join(f"{count} {flag}" for flag, count in tally.flags.most_common())
        lines.append(f"  flags  on {tally.flagged_count} of the peaks: {flags}")
    if math.isfinite(status.noise_rms):
        lines.append(f"  noise  {status.noise_rms * settings.gain:.3g} {settings.unit} rms")
    return [*lines, f"  pulse  {describe_shape(status)}"]


def describe_shape(status: FitStatus) -> str:
    """The pulse shape and where it came from."""
    if status.shape is None:
        return "unknown"
    sign = "" if status.polarity == "auto" else f"{status.polarity}, "
    return (
        f"{sign}rise {status.shape.rise_s:.3g} s, decay {status.shape.decay_s:.3g} s "
        f"({_SHAPE_SOURCES[status.shape_source]})"
    )


def _duration(seconds: float) -> str:
    if seconds < 600:
        return f"{seconds:.3g} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
