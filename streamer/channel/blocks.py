"""A block of samples with its stamps, as it waits to be placed in time."""

from typing import NamedTuple

from streamer.fit.arrays import Floats


class HeldBlock(NamedTuple):
    """One channel's part of a message."""

    samples: Floats
    """A column for each input, if the channel has several."""
    first_index: int | None
    time_s: float | None
    arrival_s: float | None
    message: int | None = None
    """Its number in the store."""
    offset: int = 0
    """How many samples were held before it."""

    @property
    def stamped(self) -> tuple[Floats, int | None, float | None, float | None]:
        """What the timeline needs of it."""
        lead = self.samples if self.samples.ndim == 1 else self.samples[:, 0]
        return lead, self.first_index, self.time_s, self.arrival_s
