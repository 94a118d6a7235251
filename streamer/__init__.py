"""Live pile-up fitting, spectra and alarms for cryogenic bolometers."""

from importlib import import_module
from typing import TYPE_CHECKING

from streamer.errors import InputError

if TYPE_CHECKING:
    from streamer.channel.results import Peak
    from streamer.offline.analysis import Analysis, analyze
    from streamer.store.notebook import Store, open_store

__version__ = "0.1.0"
__all__ = ["Analysis", "InputError", "Peak", "Store", "__version__", "analyze", "open_store"]

# Loaded on first use: the numerics take a second to import, and `streamer --help` needs none.
_HOMES = {
    "Analysis": "offline.analysis",
    "analyze": "offline.analysis",
    "Peak": "channel.results",
    "Store": "store.notebook",
    "open_store": "store.notebook",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
