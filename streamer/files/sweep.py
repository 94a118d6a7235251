"""Frequency sweeps of a wire."""

from pathlib import Path

from streamer.fit.wire.resonance import Resonance


def read_resonance(path: Path) -> Resonance:
    """Fit a sweep file. Raises `InputError` if it holds no resonance."""
    raise NotImplementedError
