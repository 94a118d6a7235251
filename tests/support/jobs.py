"""Jobs for tests of the executors. A worker must be able to import them by name."""

import os
import signal


def kill_own_worker(stopped):
    os.kill(os.getpid(), signal.SIGKILL)
