"""A document in one HTML file, for the screen and for print. Every text in it is escaped here."""

from __future__ import annotations

import base64
import io
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NewType

import numpy as np
import pandas as pd

Html = NewType("Html", str)

_DIGITS = 4  # significant ones, of a column's typical number
_LEEWAY = 5  # so that relativities just under 1 get no more decimals than those just over it
_MOST_DECIMALS, _HUGE = 6, 1e15
_LIMITS = ("lower", "upper")  # these columns get the decimals of the one before them
_LARGEST_DRAWING = 250_000  # bytes; a figure with more detail goes in as pixels
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"  # no script, no network
_STYLE = """
:root { color-scheme: light; --ink: #1f2937; --grey: #5b6472; --rule: #d5d9e0; --blue: #005a8f; }
body { font: 16px/1.5 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; color: var(--ink);
  background: white; max-width: 62em; margin: 2.5em auto; padding: 0 1.5em;
  overflow-wrap: break-word; }
h1 { font-size: 2em; line-height: 1.2; margin: 0; }
h2 { font-size: 1.4em; color: var(--blue); border-bottom: 2px solid; margin: 1.7em 0 .4em; }
h3 { font-size: 1.1em; margin: 1.4em 0 .3em; }
h2, h3, .guide, caption { break-after: avoid; }
p, ul, ol { margin: .5em 0; }
li { margin: .25em 0; break-inside: avoid; }
a { color: var(--blue); text-decoration: none; }
nav ol { columns: 2; }
nav li { margin: 0 0 .15em; }
.guide, .note, header p { color: var(--grey); }
.note { font-size: .85em; }
.warnings { background: #fff7e6; border-left: 4px solid #e69f00; padding: .4em 1em .4em 2em; }
.together, table, img { break-inside: avoid; }
.beside { display: flex; flex-wrap: wrap; gap: 0 2em; align-items: flex-start; }
.beside > * { flex: 1 1 20em; min-width: 0; }
.beside table { width: 100%; }
.beside > :only-child { flex: 0 1 auto; min-width: 48%; }
.scroll { overflow-x: auto; }
img { display: block; width: 100%; margin: .4em 0; }
table { border-collapse: collapse; margin: 1em 0 .6em; font-size: .85em; line-height: 1.3;
  font-variant-numeric: tabular-nums; min-width: 65%; }
caption { text-align: left; font-weight: 600; padding-bottom: .2em; }
caption span { font-weight: normal; color: var(--grey); }
th, td { padding: .15em .5em; text-align: left; vertical-align: top; }
tbody tr { border-top: 1px solid var(--rule); break-inside: avoid; }
thead th { border-bottom: 1px solid var(--ink); vertical-align: bottom; }
tbody th { font-weight: normal; }
.number { text-align: right; }
td.number, .band { white-space: nowrap; }
.number + :not(.number) { padding-left: 1.5em; }
.facts { width: 100%; }
.facts th { color: var(--grey); width: 17em; }
.long { break-inside: auto; }
@page { margin: 16mm 15mm 18mm;
  @bottom-right { content: counter(page) " of " counter(pages); font: 8pt sans-serif; } }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; print-color-adjust: exact; }
  .scroll { overflow: visible; }
  table { font-size: .8em; line-height: 1.2; margin: .7em 0 .4em; }
  th, td { padding: .1em .5em; }
}
"""


@dataclass(frozen=True)
class Chapter:
    title: str
    guide: str  # how to read it
    parts: Sequence[Html]


def document(title: str, subtitle: str, chapters: Sequence[Chapter]) -> str:
    """The page. The contents follow the first chapter, so that the finding comes first."""
    sections, links = [], ""
    for place, chapter in enumerate(chapters, 1):
        links += f'<li><a href="#section-{place}">{escape(chapter.title)}</a></li>'
        opening = [
            Html(f"<h2>{place}. {escape(chapter.title)}</h2>"),
            paragraph(chapter.guide, "guide"),
            *chapter.parts[:1],
        ]
        content = "\n".join([together(*opening), *chapter.parts[1:]])
        sections.append(f'<section id="section-{place}">\n{content}\n</section>')
    sections.insert(1, f'<nav class="together"><h3>Contents</h3><ol>{links}</ol></nav>')
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<header><h1>{escape(title)}</h1>{paragraph(subtitle)}</header>",
            *sections,
            "</body>\n</html>\n",
        ]
    )


def heading(text: Any) -> Html:
    return Html(f"<h3>{escape(str(text))}</h3>")


def paragraph(text: str, style: str = "") -> Html:
    return Html(f'<p class="{style}">{escape(text)}</p>' if text else "")


def note(text: str) -> Html:
    return paragraph(text, "note")


def bullets(texts: Iterable[str], style: str = "") -> Html:
    return Html(f'<ul class="{style}">{"".join(f"<li>{escape(t)}</li>" for t in texts)}</ul>')


def together(*parts: Html) -> Html:
    """Parts that are printed on one page."""
    return Html(f'<div class="together">{"".join(parts)}</div>')


def beside(*parts: Html) -> Html:
    return Html(f'<div class="beside">{"".join(parts)}</div>')


def facts(lines: Mapping[str, str]) -> Html:
    rows = (f"<tr><th>{escape(k)}</th><td>{escape(text)}</td></tr>" for k, text in lines.items())
    return Html(f'<table class="facts long"><tbody>{"".join(rows)}</tbody></table>')


def table(
    frame: pd.DataFrame,
    caption: str,
    remark: str = "",
    *,
    shares: Collection[str] = (),
    changes: Collection[str] = (),
) -> Html:
    """A table. ``shares`` are written in percent, and ``changes`` with a sign too."""
    head = f"<th>{escape(' / '.join(str(n) for n in frame.index.names if n is not None))}</th>"
    columns = [[f"<th>{_unbroken(_text(label))}</th>" for label in frame.index]]
    form = ""
    for name, values in frame.items():
        is_number = values.dtype.kind in "iuf"
        if name in changes or name in shares:
            form = "{:+z.1%}" if name in changes else "{:.1%}"
        elif is_number and not (form and name in _LIMITS):
            form = _form_of(values)
        style = ' class="number"' if is_number else ""
        texts = (_number(value, form) if is_number else _text(value) for value in values)
        head += f"<th{style}>{_unbroken(str(name))}</th>"
        columns.append([f"<td{style}>{escape(text)}</td>" for text in texts])
    body = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    title = escape(caption) + (f" <span>({escape(remark)})</span>" if remark else "")
    return Html(
        f'<div class="scroll"><table><caption>{title}</caption><thead><tr>{head}</tr></thead>'
        f"<tbody>{body}</tbody></table></div>"
    )


def _unbroken(text: str) -> str:
    """Escape it, and keep the two ends of a band on one line."""
    return f'<span class="band">{escape(text)}</span>' if " – " in text else escape(text)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " / ".join(map(_text, value))
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.6g}" if abs(value) < 1e6 else f"{value:.0f}"
    return "" if value is None else str(value)


def _form_of(values: pd.Series) -> str:
    """The numbers of a column all get the same decimals."""
    if values.dtype.kind in "iu":
        return "{:,.0f}"
    numbers = values.to_numpy(float, na_value=np.nan)
    sizes = abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    typical = np.median(sizes) if len(sizes) else 1.0
    decimals = _DIGITS - 1 - int(np.floor(np.log10(_LEEWAY * typical)))
    return f"{{:z,.{min(max(decimals, 0), _MOST_DECIMALS)}f}}"


def _number(value: float, form: str) -> str:
    return "" if pd.isna(value) else form.format(value) if abs(value) < _HUGE else f"{value:.2g}"


def picture(figure: Any, extent: Any, description: str) -> Html:
    """A matplotlib figure within a box in inches, as an image that is part of the file."""
    kind, content = "svg+xml", io.BytesIO()
    figure.savefig(
        content,
        format="svg",
        bbox_inches=extent,
        metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
    )
    if content.tell() > _LARGEST_DRAWING:
        kind, content = "png", io.BytesIO()
        figure.savefig(content, format="png", bbox_inches=extent, dpi=150)
    source = f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"
    return Html(f'<img alt="{escape(description)}" src="{source}">')
