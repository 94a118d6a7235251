"""A report as one HTML file that holds all it needs, and that the browser keeps off the network."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import streamer
from streamer.files.output import cannot_write
from streamer.plots import THEME_SCRIPT, Figure, plotly_script

FORMAT_VERSION = 1

_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
_STYLE = """
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --ink: #1c2430; --soft: #566070;
  --rule: #dde1e7; --link: #0072b2; }
@media (prefers-color-scheme: dark) { :root { --page: #0e1116; --card: #171c24; --ink: #e6eaf0;
  --soft: #a3adbb; --rule: #2c3440; --link: #56b4e9; } }
body { font: 16px/1.45 system-ui, sans-serif; background: var(--page); color: var(--ink);
  max-width: 80rem; margin: auto; padding: 1rem clamp(.4rem, 2vw, 1.5rem) 3rem; }
h1, h2, p, li { overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin: .5rem 0 0; }
h2 { font-size: 1.25rem; margin: 2rem 0 .5rem; }
p, figcaption span { color: var(--soft); margin: .2rem 0; }
.warning { background: #f5b921; color: #1b1500; border-radius: 8px; margin: .4rem 0;
  padding: .5rem .8rem; }
a { color: var(--link); }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.2rem; margin-top: .6rem; }
.parts { display: grid; gap: .8rem; margin-top: .6rem; grid-template-columns: minmax(0, 1fr); }
@media (min-width: 56rem) { .parts { grid-template-columns: repeat(2, minmax(0, 1fr)); } }
figure { background: var(--card); border: 1px solid var(--rule); border-radius: 8px; margin: 0;
  padding: .6rem; break-inside: avoid; display: flex; flex-direction: column; }
figcaption b { display: block; }
figcaption span { font-size: .875rem; }
.wide { grid-column: 1 / -1; }
.plot { height: 22rem; flex: 1 0 auto; }
.plot.tall { height: 29rem; }
.plot.stack { height: 42rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; text-align: right; white-space: nowrap;
  border-top: 1px solid var(--rule); }
th { color: var(--soft); font-weight: 500; border: 0; }
tr > :first-child { text-align: left; }
"""
# One plot at a time, so that a long report can be read while the rest is drawn.
_DRAW = """
(async () => {
  for (const source of document.querySelectorAll(".plot + script")) {
    await StreamerFigures.draw(source.previousElementSibling, JSON.parse(source.textContent));
    await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "all";
})();
"""


@dataclass(frozen=True)
class Plot:
    """A figure, on half of a wide screen unless `wide`."""

    title: str
    figure: Figure
    note: str = ""
    wide: bool = False


@dataclass(frozen=True)
class ReportTable:
    """Rows of text."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class ReportSection:
    """All text in a section is shown as it is."""

    title: str
    lines: Sequence[str] = ()
    parts: Sequence[Plot | ReportTable] = ()
    warnings: Sequence[str] = ()


def write_report(path: Path, title: str, sections: Sequence[ReportSection]) -> None:
    """Replace the file at `path`."""
    links = (f'<a href="#s{n}">{escape(one.title)}</a>' for n, one in enumerate(sections))
    scripts = (plotly_script().read_text("utf-8"), THEME_SCRIPT.read_text("utf-8"), _DRAW)
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="streamer-report" content="{FORMAT_VERSION}"><link rel="icon" href="data:,">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<header><h1>{escape(title)}</h1><p>Made by streamer {streamer.__version__}. "
        "Drag in a plot to zoom, and double-click to zoom out.</p></header>",
        "<noscript><p>The plots need JavaScript.</p></noscript>",
        f"<nav>{''.join(links)}</nav>" if len(sections) > 2 else "",
        "<main>",
        *(_section(number, section) for number, section in enumerate(sections)),
        "</main>",
        *(f"<script>{script}</script>" for script in scripts),
        "</body></html>\n",
    ]
    try:
        # A file's name may hold bytes that are no text.
        path.write_text("\n".join(lines), encoding="utf-8", errors="replace")
    except OSError as error:
        raise cannot_write(path, error) from None


def _section(number: int, section: ReportSection) -> str:
    lines = "".join(f"<p>{escape(line)}</p>" for line in section.lines)
    lines += "".join(f'<p class="warning">▲ {escape(line)}</p>' for line in section.warnings)
    parts = "\n".join(map(_part, section.parts))
    return (
        f'<section id="s{number}"><h2>{escape(section.title)}</h2>{lines}'
        f'<div class="parts">{parts}</div></section>'
    )


def _part(part: Plot | ReportTable) -> str:
    caption = (
        f"<figcaption><b>{escape(part.title)}</b><span>{escape(part.note)}</span></figcaption>"
    )
    if isinstance(part, ReportTable):
        head = "".join(f'<th scope="col">{escape(heading)}</th>' for heading in part.headings)
        rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in part.rows)
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f'<figure class="wide">{caption}<div class="scroll">{table}</div></figure>'
    source = json.dumps(part.figure, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    layout = part.figure["layout"]
    tall = " stack" if "yaxis5" in layout else " tall" if "yaxis2" in layout else ""
    return (
        f'<figure class="{"wide" if part.wide else "half"}">{caption}'
        f'<div class="plot{tall}"></div><script type="application/json">{source}</script></figure>'
    )
