"""Tells a person who watches a progress bar why it stands still on the first run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from streamer.cli.terminal import tell
from streamer.fit import kernel_compiler

_STEPS = 4


@contextmanager
def compiling_announced() -> Iterator[None]:
    """Loading compiled kernels from disk is passed over in silence."""
    told: set[int] = set()

    def note(share: float) -> None:
        if (step := int(share * _STEPS)) not in told and sys.stderr.isatty():
            told.add(step)
            tell("note", f"compiling the fit, once after each installation: {step / _STEPS:.0%}")

    kernel_compiler.listeners.append(note)
    try:
        yield
    finally:
        kernel_compiler.listeners.remove(note)
