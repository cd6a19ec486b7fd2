"""How each dialect of SQL writes names, text and lists of values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from hiercred.errors import HiercredError


def _standard_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _postgresql_text(text: str) -> str:
    """A setting decides what a backslash means in plain quotes, but not in E'...'."""
    return ("E" if "\\" in text else "") + _standard_text(text.replace("\\", "\\\\"))


def _spark_text(text: str) -> str:
    """Spark escapes with backslashes, and would put a setting's value in place of ``${name}``."""
    escaped = text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{")
    return f"'{escaped}'"


@dataclass(frozen=True, kw_only=True)
class Dialect:
    quote: str = '"'  # the mark around a name
    double: str = "DOUBLE PRECISION"
    text: Callable[[str], str] = _standard_text
    as_text: str = "{}"  # makes a column compare letter by letter
    relation: str = "(VALUES\n{rows}\n) AS {alias} ({columns})"
    forbidden: tuple[str, ...] = ("\0",)  # what a name must not contain

    def name(self, name: str) -> str:
        if not name or any(part in name for part in self.forbidden):
            raise HiercredError(f"{name!r} cannot be a name in this dialect of SQL. Rename it.")
        return self.quote + name.replace(self.quote, 2 * self.quote) + self.quote


DIALECTS = {
    # SQLite lets only WITH name the columns of VALUES.
    "ansi": Dialect(
        relation="(WITH entries ({columns}) AS (VALUES\n{rows}\n) SELECT * FROM entries) AS {alias}"
    ),
    "duckdb": Dialect(double="DOUBLE", as_text='CAST({} AS VARCHAR) COLLATE "binary"'),
    "postgresql": Dialect(text=_postgresql_text, as_text='CAST({} AS TEXT) COLLATE "C"'),
    "spark": Dialect(quote="`", double="DOUBLE", text=_spark_text, forbidden=("\0", "${")),
}
