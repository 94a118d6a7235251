"""Tells a person who watches a progress bar why it stands still on the first run."""

import sys
from contextlib import AbstractContextManager
from typing import Any, cast

from numba.core import event

from streamer.cli.terminal import tell


class _CompileListener(event.Listener):  # type: ignore[misc]
    told = False

    def on_start(self, started: Any) -> None:
        if not self.told and sys.stderr.isatty():
            self.told = True
            tell("note", "compiling the fit, which takes about 20 s; later runs start at once")

    def on_end(self, ended: Any) -> None:
        pass


_LISTENER = _CompileListener()


def compiling_announced() -> AbstractContextManager[object]:
    """Loading compiled kernels from disk is passed over in silence."""
    return cast(AbstractContextManager[object], event.install_listener("numba:compile", _LISTENER))
