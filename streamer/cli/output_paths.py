"""Checks on the files that a command is about to write."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from streamer.cli.terminal import printable
from streamer.errors import InputError
from streamer.files.output import STANDARD_OUTPUT, cannot_write

# Any other suffix, such as .txt or .dat, promises no format.
_FORMAT_SUFFIXES = re.compile(
    r"\.(csv|tsv|parquet|pq|feather|arrow|orc|avro|xls[xmb]?|ods|h5|hdf5?|nc|np[yz]|mat|tdms|lvm"
    r"|wav|sig|root|fits|pkl|pickle|json|jsonl|ndjson|toml|ya?ml|xml|html?|pdf|png|svg|sqlite3?|db"
    r"|gz|bz2|xz|zip|zst)"
)


def refuse_overwrite(output: Path, inputs: Sequence[Path | None], flag: str = "--output") -> None:
    """A slip on the command line must not cost a recording."""
    if output == STANDARD_OUTPUT or not output.exists():
        return
    if any(path and path.exists() and path.samefile(output) for path in inputs):
        raise InputError(f"{flag} {output} would overwrite an input; choose another name")


def check_suffix(output: Path, written: Sequence[str], flag: str = "--output") -> None:
    """Refuse a name that promises a format other than those `written`."""
    suffix = output.suffix.lower()
    if suffix not in written and _FORMAT_SUFFIXES.fullmatch(suffix):
        raise InputError(
            f"{flag} {output}: this output cannot be written as {suffix}; "
            f"end its name with {' or '.join(written)}"
        )


def check_writable(path: Path) -> None:
    """Find out before minutes of fitting, and leave an earlier result as it is."""
    if path == STANDARD_OUTPUT:
        return
    try:
        existed = path.exists()
        path.open("a").close()
    except OSError as error:
        raise cannot_write(path, error) from None
    if not existed:
        path.unlink()


def check_report(report: Path, inputs: list[Path | None], outputs: list[Path | None]) -> None:
    """Refuse a `--report` that could not be written, or that would replace another file in use."""
    if report == STANDARD_OUTPUT:
        raise InputError("--report needs a file, such as report.html")
    refuse_overwrite(report, inputs, "--report")
    if report.resolve() in [path.resolve() for path in outputs if path]:
        raise InputError(f"--report {report} is already the name of another output")
    check_suffix(report, (".html", ".htm"), "--report")
    check_writable(report)


def summary_stream(*outputs: Path | None) -> TextIO:
    """Where text for people goes. Standard output carries nothing else beside a result."""
    return sys.stderr if STANDARD_OUTPUT in outputs else sys.stdout


def say_written(what: str, path: Path | None, stream: TextIO) -> None:
    """Name the file that has a result, if there is one."""
    if path is not None and path != STANDARD_OUTPUT:
        print(printable(f"{what} written to {path}"), file=stream)
