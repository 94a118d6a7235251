"""Small things that commands print."""

import getpass
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def printable(text: str) -> str:
    """Outside text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def tell(kind: str, text: str) -> None:
    """Print a note, a warning or an error, apart from the results."""
    for line in text.split("\n"):
        print(f"{kind}: {printable(line)}", file=sys.stderr)


def user_name() -> str:
    """Who is at the terminal, for the `by` of a command. Empty if the system cannot tell."""
    with suppress(KeyError, OSError):
        return getpass.getuser()[:64]
    return ""


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """A bar, drawn only in a terminal, and the function that sets it from 0 to 1."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(printable(label)), total=1.0)
        yield lambda done: bar.update(task, completed=done)
