"""The settings, from a TOML file and from flags, checked by one model."""

from streamer.config.analysis import AnalysisConfig
from streamer.config.feed import ByteOrder, FeedConfig, FeedFormat, LengthPrefix, SampleType
from streamer.config.http import HttpConfig
from streamer.config.loading import load_config
from streamer.config.model import Config
from streamer.config.mqtt import DEFAULT_MQTT_PORT, BrokerAddress, MqttConfig
from streamer.config.spectra import SpectraConfig
from streamer.config.store import StoreConfig

__all__ = [
    "DEFAULT_MQTT_PORT",
    "AnalysisConfig",
    "BrokerAddress",
    "ByteOrder",
    "Config",
    "FeedConfig",
    "FeedFormat",
    "HttpConfig",
    "LengthPrefix",
    "MqttConfig",
    "SampleType",
    "SpectraConfig",
    "StoreConfig",
    "load_config",
]
