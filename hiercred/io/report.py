"""A titled set of facts and tables that prints as text and renders as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

P_VALUE = "p-value"  # a column of this name is shown to four decimals


def number(value: float) -> str:
    """Six significant digits, with whole numbers written out up to a trillion."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.6g}"


def _p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


_FORMATTERS = {P_VALUE: _p_value, "edf": "{:.1f}".format}
_STYLE: dict[str, Any] = {"float_format": number, "formatters": _FORMATTERS, "na_rep": ""}


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """A summary that prints as text or in a notebook: facts, tables, remarks and warnings."""

    title: str
    facts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]
    remarks: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def as_text(self) -> str:
        """The report as plain text."""
        width = max(map(len, self.facts), default=0) + 2
        lines = [self.title, "=" * len(self.title)]
        lines += [f"{name + ':':<{width}}{value}" for name, value in self.facts.items()]
        for heading, table in self.tables.items():
            lines += ["", heading, table.to_string(**_STYLE)]
        if self.remarks:
            lines += ["", *(textwrap.fill(remark, 100) for remark in self.remarks)]
        if self.warnings:
            lines += ["", "Warnings", *(f"- {warning}" for warning in self.warnings)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """The report as HTML. Every label and message in it is escaped."""
        facts = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left">{escape(value)}</td></tr>'
            for name, value in self.facts.items()
        )
        parts = [f"<h3>{escape(self.title)}</h3>", f"<table>{facts}</table>"]
        for heading, table in self.tables.items():
            html = table.to_html(**_STYLE, escape=True, border=0)
            parts += [f"<h4>{escape(heading)}</h4>", html]
        parts += [f"<p>{escape(remark)}</p>" for remark in self.remarks]
        if self.warnings:
            items = "".join(f"<li>{escape(warning)}</li>" for warning in self.warnings)
            parts += ["<h4>Warnings</h4>", f"<ul>{items}</ul>"]
        # The classes keep MathJax from reading "$" in a label as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
