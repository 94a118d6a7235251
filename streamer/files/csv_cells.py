"""Values as cells of CSV, and back."""

import math
import re

Cell = str | float | bool | None

# Apostrophes that a name already has before such a sign are counted, so that it reads back whole.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def csv_cell(value: Cell) -> str:
    """Numbers keep all their digits, and an unknown one is empty."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # Names come from outside, and a spreadsheet would run one that looks like a formula.
        return f"'{value}" if _FORMULA.match(value) else value
    return repr(value) if value is not None and math.isfinite(value) else ""


def cell_text(cell: str) -> str:
    """Text without the apostrophe that `csv_cell` gave it."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
