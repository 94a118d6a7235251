"""The pages of the manual, and what can be picked out of them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]}

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def text_of(page):
    return PAGES[page].read_text("utf-8")


def prose_of(page):
    return _FENCED.sub("", text_of(page))


def examples(page, language):
    return [code for kind, code in _FENCED.findall(text_of(page)) if kind == language]


def table_under(page, heading):
    """The cells of the rows below a heading, up to the next one, without the table's own head."""
    section = prose_of(page).split(f"# {heading}\n")[1].split("\n#")[0]
    rows = [re.split(r"(?<!\\)\|", line)[1:-1] for line in section.splitlines() if line[:1] == "|"]
    return [[cell.strip() for cell in row] for row in rows[2:]]


def quoted(text):
    """What stands in backticks."""
    return re.findall(r"`([^`]+)`", text)
