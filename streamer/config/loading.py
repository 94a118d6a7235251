"""Reads the file and lays the flags over it. An error names the key and the fix."""

import difflib
import io
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import (
    ValidationError,
)
from pydantic_core import ErrorDetails

from streamer.config.analysis import AnalysisConfig
from streamer.config.model import Config, overlay
from streamer.config.section import Section, expand_home
from streamer.errors import InputError
from streamer.text_encoding import decode_text

MAX_CONFIG_BYTES = 16 * 2**20
_FLAG_NAMES = {
    ("feed", "address"): "feed",
    ("mqtt", "broker"): "mqtt",
    ("http", "address"): "http",
    ("store", "directory"): "data-dir",
}


def load_config(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read the file, if any, and lay `overrides` over it.

    `overrides` is nested like the file, as in `{"analysis": {"gain": 2.0}}`, and None in it means
    "not given". A channel's own table still wins over `[analysis]`, wherever that came from.
    """
    flags = overrides or {}
    try:
        return Config.model_validate(overlay(_read(path) if path else {}, flags))
    except ValidationError as error:
        problems = [_explain(problem, path, flags) for problem in error.errors()]
        raise InputError("\n".join(problems)) from None


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            encoded = file.read(MAX_CONFIG_BYTES + 1)
        if len(encoded) > MAX_CONFIG_BYTES:
            raise InputError(f"{path} is over {MAX_CONFIG_BYTES >> 20} MiB, too large for a config")
        content = tomllib.loads(io.StringIO(decode_text(encoded), newline=None).read())
    except OSError as error:
        raise InputError(f"cannot read the config file {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is not valid TOML: line {line} is neither UTF-8 nor UTF-16; save it as UTF-8"
        ) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    _resolve_paths(content, path.parent)
    return content


def _resolve_paths(content: dict[str, Any], folder: Path) -> None:
    """Paths in the file count from its folder. The model reports values of a wrong type."""

    def tables_in(name: str) -> list[object]:
        return list(group.values()) if isinstance(group := content.get(name), dict) else []

    for key, tables in (
        ("template", [content.get("analysis"), *tables_in("channels")]),
        ("sweep", tables_in("wires")),
        ("directory", [content.get("store")]),
    ):
        for table in tables:
            if isinstance(table, dict) and isinstance(table.get(key), str):
                table[key] = folder / expand_home(table[key])


def _explain(problem: ErrorDetails, path: Path | None, flags: Mapping[str, Any]) -> str:
    keys = [str(key) for key in problem["loc"]]
    if problem["type"] == "extra_forbidden":
        fix = f"unknown key; {_suggest(keys)}"
    elif problem["type"] == "value_error":
        fix = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] in ("model_type", "dict_type"):
        fix = f"should be a table, written [{'.'.join(keys)}]"
    else:
        fix = f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}"
    flagged: Any = flags
    for key in keys:
        flagged = flagged.get(key) if isinstance(flagged, Mapping) else None
    if flagged is not None and not isinstance(flagged, Mapping):
        flag = _FLAG_NAMES.get((keys[0], keys[-1]), keys[-1].replace("_", "-"))
        return f"--{flag}: {fix}"
    return f"{path}: {'.'.join(keys)}: {fix}" if path and keys else fix


def _suggest(keys: list[str]) -> str:
    """What to write in place of the unknown last key."""
    section: type[Section] = Config
    for key in keys[:-1]:
        if key in section.model_fields:
            annotation = section.model_fields[key].annotation
            for kind in (annotation, *get_args(annotation)):
                if isinstance(kind, type) and issubclass(kind, Section):
                    section = kind
    if section is Config and keys[-1] in AnalysisConfig.model_fields:
        return "put it under [analysis]"
    if close := difflib.get_close_matches(keys[-1], section.model_fields, n=1):
        return f"did you mean {close[0]}?"
    return f"the keys here are {', '.join(section.model_fields)}"
