from tests.support.brokers import broker
from tests.support.feeds import daq

__all__ = ["broker", "daq"]
