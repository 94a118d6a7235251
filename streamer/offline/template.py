"""Learns a channel's template from a recording."""

from streamer.channel.results import FitStatus
from streamer.config import Config
from streamer.errors import InputError
from streamer.files.recording import RecordingReader
from streamer.offline.analysis import OfflineRun
from streamer.offline.executors import Progress, Stopped


def learn_template(
    recording: RecordingReader, config: Config, show: Progress, stopped: Stopped
) -> FitStatus:
    """Analyse the recording's only channel, and return the state of its fit at the end."""
    name, *others = recording.channels
    if others:
        raise InputError(
            f"{recording.path} has several channels; choose one, as in --column {name}"
        )
    run = OfflineRun(recording, config)
    for piece in recording.pieces():
        run.feed(piece)
        show(piece.progress)
        if stopped():
            break
    run.finish()
    return run.summaries[name].processor.status()
