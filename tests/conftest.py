from streamer.stream.engine import warm_up
from tests.support.brokers import broker
from tests.support.feeds import daq

__all__ = ["broker", "daq"]


def pytest_configure(config):
    """Compile the kernels once, before the workers start and any test waits for a result."""
    if not hasattr(config, "workerinput"):
        warm_up()
