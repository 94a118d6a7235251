"""WAV files, in the counts of the converter."""

import os
import re
import weakref
from collections.abc import Generator, Sequence

from streamer.errors import InputError
from streamer.files.recording.source import TextFile
from streamer.files.recording.table import Rows, Table, block_rows

SIGNATURES = (b"RIFF", b"RIFX", b"RF64")
# The library scales integers to a full scale of 1, and leaves floats as they are.
_FULL_SCALES = {"PCM_U8": 2**7, "PCM_16": 2**15, "PCM_24": 2**23, "PCM_32": 2**31}
_FULL_SCALES |= {"FLOAT": 1, "DOUBLE": 1}


class WavTable(Table):
    """A column for each channel."""

    def __init__(self, source: TextFile, wanted: Sequence[str]) -> None:
        import soundfile

        super().__init__()
        # With no name, since the library would take a suffix such as .raw for the format.
        file = os.fdopen(os.open(source.path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb")
        weakref.finalize(self, file.close)
        try:
            self._sound = soundfile.SoundFile(file)
        except soundfile.LibsndfileError as error:
            raise InputError(f"not a whole WAV file ({error.error_string})") from None
        if self._sound.subtype not in _FULL_SCALES:
            raise InputError(
                f"its samples are compressed as {self._sound.subtype_info}; save them as PCM"
            )
        self.named, self.rate_hz = False, float(self._sound.samplerate)
        self.set_names([str(place) for place in range(self._sound.channels)])
        if re.search(r"^data : \d+ \(should be", self._sound.extra_info, re.MULTILINE):
            self.note("it is shorter than its header says, and was read as far as it goes")

    def blocks(self, columns: list[int]) -> Generator[Rows]:
        """The chosen columns, in blocks."""
        sound, step = self._sound, block_rows(len(self.names))
        for start in range(0, sound.frames, step):
            try:
                sound.seek(start)
                values = sound.read(step, always_2d=True)[:, columns]
            except RuntimeError as error:
                raise InputError(f"it is damaged from row {start} on ({error})") from None
            yield Rows(values * _FULL_SCALES[sound.subtype], min((start + step) / sound.frames, 1))
