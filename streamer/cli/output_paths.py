"""Checks on the files that a command is about to write."""

from pathlib import Path

from streamer.errors import InputError


def refuse_overwrite(output: Path, inputs: list[Path], flag: str = "--output") -> None:
    """A slip on the command line must not cost a recording."""
    if output.exists() and any(path.exists() and path.samefile(output) for path in inputs):
        raise InputError(f"{flag} {output} would overwrite a recording; choose another name")


def check_writable(path: Path) -> None:
    """Find out before minutes of fitting, and leave an earlier result as it is."""
    try:
        existed = path.exists()
        path.open("a").close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if not existed:
        path.unlink()


def check_report(report: Path, inputs: list[Path | None], outputs: list[Path | None]) -> None:
    """Refuse a `--report` that could not be written, or that would replace another file in use."""
    refuse_overwrite(report, list(filter(None, inputs)), "--report")
    if report.resolve() in [path.resolve() for path in outputs if path]:
        raise InputError(f"--report {report} is already the name of another output")
    check_writable(report)
