"""What all tables of the config file share."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
)

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
Count = Annotated[int, Field(gt=0, lt=2**31, strict=True)]


def expand_home(path: str | Path) -> Path:
    """Expand a leading ~. `Path.expanduser` would raise for a ~name that is no user's."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


class Section(BaseModel):
    """A table of the file. A misspelt key is an error, not a silent default."""

    model_config = ConfigDict(extra="forbid", frozen=True)
