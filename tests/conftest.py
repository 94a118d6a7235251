import gc
import os
import signal
import tempfile

import pytest

from streamer.monitor.kernels import load_kernels
from tests.support.brokers import broker
from tests.support.feeds import daq

__all__ = ["broker", "daq"]


@pytest.fixture(autouse=True)
def _own_state_folder(tmp_path_factory, monkeypatch):
    """No monitor under test, in this process or a child, may touch the user's data."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))


def pytest_configure(config):
    """Compile the kernels once, before the workers start and any test waits for a result."""
    gc.set_threshold(50_000)  # As the command does. It saves much time in so large a process.
    # A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        load_kernels()
        folder = tempfile.TemporaryDirectory(prefix="streamer-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["STREAMER_TEST_FOLDER"] = folder.name  # For what the workers share.
