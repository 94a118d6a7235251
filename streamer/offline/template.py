"""Learns a channel's template from a recording."""

from streamer.config import Config
from streamer.errors import InputError
from streamer.files.recording import RecordingReader
from streamer.offline.analysis import OfflineRun
from streamer.offline.executors import Progress, Stopped
from streamer.offline.summary import ChannelSummary


def learn_template(
    recording: RecordingReader, config: Config, show: Progress, stopped: Stopped
) -> ChannelSummary:
    """Analyse the recording's only channel, without any shape that the config gives it.

    Its processor then has the template.
    """
    name, *others = recording.channels
    if others:
        raise InputError(
            f"{recording.path} has several channels; choose one, as in --column {name}"
        )
    no_shape = dict.fromkeys(("rise", "decay", "template"))
    analysis = config.analysis.model_copy(update=no_shape)
    channels = {key: own.model_copy(update=no_shape) for key, own in config.channels.items()}
    config = config.model_copy(update={"analysis": analysis, "channels": channels})
    run = OfflineRun(recording, config)
    for piece in recording.pieces():
        run.feed(piece)
        show(piece.progress)
        if stopped():
            break
    run.finish()
    return run.summaries[name]
