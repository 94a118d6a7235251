"""What a user should hear where the settings and the input do not meet."""

import difflib
from collections.abc import Collection

from streamer.config import Config
from streamer.files.recording import RecordingReader
from streamer.files.recording.table import listed
from streamer.fit.settings import AnalysisSettings

ASSUMED_RATE = f"{AnalysisSettings.rate_hz:g} Hz was assumed"


def rate_notes(recording: RecordingReader, config: Config) -> list[str]:
    """A note if neither the file nor the settings give the rate of some channel."""
    unknown = [name for name in recording.channels if not config.analysis_for(name).rate]
    if recording.rate_hz or not unknown:
        return []
    which = "" if unknown == recording.channels else f" for {listed(unknown)}"
    return [f"it has no times and states no rate, so {ASSUMED_RATE}{which}; give --rate"]


def unmatched_channels(config: Config, names: Collection[str]) -> list[str]:
    """A warning if tables `[channels.NAME]` are for none of the input's channels."""
    known = {*names, *config.slow_channels}
    unmatched = [name for name in config.channels if name not in known]
    if not unmatched:
        return []
    if len(unmatched) > 1:
        what = f"the tables [channels.NAME] of {listed(unmatched)} match no channel"
    else:
        what = f"[channels.{unmatched[0]}] matches no channel"
    close = difflib.get_close_matches(unmatched[0], names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the channels are {listed(names)}"
    return [f"{what}, so those settings are not used; {hint}"]
