"""Loads the libraries that only some formats need."""

from importlib import import_module
from typing import Any

from streamer.errors import InputError


def import_extra(module: str, extra: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{extra.upper()} files need the extra '{extra}'; "
            f"install it with: pip install {module.partition('.')[0]}"
        ) from None
