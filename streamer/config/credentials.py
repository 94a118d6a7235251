"""Secrets stay out of the settings: these hold a file's name, and the secret is read at its use."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, SecretStr

from streamer.config.section import expand_home
from streamer.errors import InputError

MAX_SECRET_BYTES = 65_536


def _full_path(value: object) -> Path:
    # The value is not repeated, since a secret is easily pasted in place of its file's name.
    if isinstance(value, str | Path) and "\0" not in str(value):
        path = expand_home(value)
        if path.is_absolute():
            return path
    raise ValueError("should be the full path of a file, starting with / or ~")


CredentialFile = Annotated[Path, BeforeValidator(_full_path)]


def read_credential(path: Path, key: str) -> SecretStr:
    """The text of the file that the setting `key` names, without the last line's end."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise InputError(f"{key}: cannot read the file: {error.strerror}") from None
    try:
        text = content.decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        text = ""
    if not text or len(content) > MAX_SECRET_BYTES:
        raise InputError(f"{key}: the file should hold 1 to {MAX_SECRET_BYTES} bytes of UTF-8 text")
    return SecretStr(text)


def read_secret(path: Path | None, key: str, variable: str) -> SecretStr | None:
    """From the file if one is named, else from the environment, else None."""
    if path is not None:
        return read_credential(path, key)
    text = os.environ.get(variable, "")
    if text != text.encode(errors="replace").decode():
        raise InputError(f"{variable} should be UTF-8 text")
    return SecretStr(text) if text else None
