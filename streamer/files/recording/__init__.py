"""Recordings as labs save them.

A format only turns a file into a `Table` of numbers. Which column is time, the rate and the gaps
are then decided in one way for all formats. To add one, write a `Table` and list it in `formats`.
"""

from streamer.files.recording.formats import open_peaks, open_recording
from streamer.files.recording.recording import Piece, RecordingReader

__all__ = ["Piece", "RecordingReader", "open_peaks", "open_recording"]
