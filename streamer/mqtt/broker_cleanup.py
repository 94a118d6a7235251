"""A program that clears up after the embedded broker, however the monitor ends.

Its argument is the broker's folder. Each line of its input is the broker's process id, or 0 while
there is none. The input ends when the monitor does. It runs on the standard library alone.
"""

import contextlib
import os
import shutil
import signal
import sys
import time

_ATTEMPTS = 50
_PAUSE_S = 0.1


def main(folder: str) -> None:
    """Wait for the end of the input, then end the broker and remove its folder."""
    # A service manager signals all processes at once, and this one must be the last.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    broker_id = 0
    for line in sys.stdin:
        broker_id = int(line)
    if broker_id:
        with contextlib.suppress(OSError):
            os.kill(broker_id, getattr(signal, "SIGKILL", signal.SIGTERM))
        time.sleep(_PAUSE_S)
    for _ in range(_ATTEMPTS):
        try:
            shutil.rmtree(folder)
            return
        except OSError:
            if not os.path.exists(folder):  # noqa: PTH110 (pathlib would double the start-up)
                return
            time.sleep(_PAUSE_S)


if __name__ == "__main__":
    main(sys.argv[1])
