"""How each dialect of SQL writes names, text and lists of values, and tests a column's type."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from hiercred.errors import HiercredError
from hiercred.tariff.export.listing import BOOLEANS, DATES, NUMBERS, TEXT, ZONED


def _standard_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _postgresql_text(text: str) -> str:
    """A setting decides what a backslash means in plain quotes, but not in E'...'."""
    return ("E" if "\\" in text else "") + _standard_text(text.replace("\\", "\\\\"))


def _spark_text(text: str) -> str:
    """Spark escapes with backslashes, and would put a setting's value in place of ``${name}``."""
    escaped = text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\u0024{")
    return f"'{escaped}'"


def _via_text(types: str, text: str) -> str:
    """Convert to a double, by way of text if the name of the type meets the test ``types``."""
    return (
        f"CASE WHEN typeof({{0}}) {types} THEN CAST(CAST({{0}} AS {text}) AS DOUBLE) "
        "ELSE CAST({0} AS DOUBLE) END"
    )


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """In each template, {0} stands for a column."""

    quote: str = '"'  # the mark around a name
    forbidden: tuple[str, ...] = ("\0",)  # what a name must not contain
    text: Callable[[str], str] = _standard_text
    double: str = "DOUBLE"
    infinity: str = "CAST('Infinity' AS DOUBLE)"
    largest: str | None = None  # stands in for infinity as a bound, if that may not be understood
    zoned: str = "TIMESTAMP WITH TIME ZONE"
    relation: str = "(VALUES{rows}) AS {alias} ({columns})"
    as_text: str  # The result compares letter by letter.
    as_double: str  # A single-precision 0.69999999 goes through its text, and so becomes 0.7.
    exact: str = "{0}"  # The result compares with a double as the nearest double to it does.
    # The test for NaN in a column of any type. Without one, it is found where numbers are wanted.
    is_nan: str | None = None
    # Each of these tests is false, or an error, for a column of another kind. Where a kind has no
    # test, the engine refuses the comparison itself.
    holds: Mapping[str, str]
    # This evaluates {value} once, and then {body}, in which that value is called {name}.
    bind: str

    def name(self, name: str) -> str:
        if not name or any(part in name for part in self.forbidden):
            raise HiercredError(f"{name!r} cannot be a name in this dialect of SQL. Rename it.")
        return self.quote + name.replace(self.quote, 2 * self.quote) + self.quote


_ANSI = Dialect(
    double="DOUBLE PRECISION",
    infinity="9e999",
    largest="1e308",
    # SQLite lets only WITH name the columns of VALUES.
    relation="(WITH entries ({columns}) AS (VALUES{rows}) SELECT * FROM entries) AS {alias}",
    as_text="CAST({0} AS VARCHAR)",
    as_double="CAST({0} AS DOUBLE PRECISION)",
    # SQLite puts every number before any text. Stricter engines refuse to compare the two.
    holds={TEXT: "{0} >= ''", BOOLEANS: "{0} IN (TRUE, FALSE)"},
    bind="(SELECT {body} FROM (SELECT{value}AS {name}) AS step)",
)
_DUCKDB = Dialect(
    as_text='CAST({0} AS VARCHAR) COLLATE "binary"',
    as_double=_via_text("SIMILAR TO 'FLOAT|DECIMAL.*'", "VARCHAR"),
    exact=_via_text("LIKE 'DECIMAL%'", "VARCHAR"),  # Version 1.3 rounds a long decimal twice.
    is_nan="typeof({0}) IN ('FLOAT', 'DOUBLE') AND isnan(TRY_CAST({0} AS DOUBLE))",
    holds={
        TEXT: "regexp_matches(typeof({0}), '^(VARCHAR|ENUM|JSON)')",
        BOOLEANS: "typeof({0}) = 'BOOLEAN'",
        DATES: "regexp_full_match(typeof({0}), 'DATE|TIMESTAMP(_.*)?')",
        ZONED: "typeof({0}) = 'TIMESTAMP WITH TIME ZONE'",
    },
    bind="list_transform([{value}], lambda {name}: {body})[1]",
)
_PG_TYPE = "pg_typeof(COALESCE({0}, NULL))"  # COALESCE turns a domain into its base type.
_PG_NOT_TEXT = "int2,int4,int8,float4,float8,numeric,bool,date,timestamp,timestamptz"
_POSTGRESQL = Dialect(
    text=_postgresql_text,
    double="DOUBLE PRECISION",
    infinity="CAST('Infinity' AS DOUBLE PRECISION)",
    as_text='CAST({0} AS TEXT) COLLATE "C"',
    as_double="CAST(CAST({0} AS TEXT) AS DOUBLE PRECISION)",
    is_nan=_PG_TYPE + " = ANY ('{{float4,float8,numeric}}'::regtype[]) AND {0}::text = 'NaN'",
    holds={
        TEXT: _PG_TYPE + " <> ALL ('{{" + _PG_NOT_TEXT + "}}'::regtype[])",
        DATES: f"{_PG_TYPE} <> 'timestamptz'::regtype",
        ZONED: f"{_PG_TYPE} = 'timestamptz'::regtype",
    },
    # OFFSET 0 keeps the planner from copying the value into each place that uses it.
    bind="(SELECT {body} FROM (SELECT{value}AS {name} OFFSET 0) AS step)",
)
_SPARK = Dialect(
    quote="`",
    forbidden=("\0", "${"),
    text=_spark_text,
    zoned="TIMESTAMP",
    as_text="CAST({0} AS STRING)",
    as_double=_via_text("= 'float'", "STRING"),
    is_nan="typeof({0}) IN ('float', 'double') AND CAST({0} AS STRING) = 'NaN'",
    holds={
        TEXT: "typeof({0}) RLIKE '^(string|char|varchar)'",
        NUMBERS: "typeof({0}) RLIKE 'int$|^(float|double|decimal|void)'",
        BOOLEANS: "typeof({0}) = 'boolean'",
        DATES: "typeof({0}) RLIKE '^(date|timestamp)'",
        ZONED: "typeof({0}) = 'timestamp'",
    },
    bind="transform(array({value}), {name} -> {body})[0]",
)
DIALECTS = {"ansi": _ANSI, "duckdb": _DUCKDB, "postgresql": _POSTGRESQL, "spark": _SPARK}
