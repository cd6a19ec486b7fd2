"""A table as a DataFrame: the keys, then ``relativity``, then details for the reader."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.labels import kinds, lookalikes
from hiercred.columns.missing import MISSING
from hiercred.errors import DataError, nearest, warn
from hiercred.io.headings import distinct
from hiercred.portfolio.table import whole_frame
from hiercred.tariff.checks import Given, check_cover
from hiercred.tariff.keys import (
    Bands,
    Columns,
    Key,
    Labels,
    PerUnit,
    half_open,
    holds_intervals,
    is_missing_key,
    is_too_long,
)
from hiercred.tariff.lookup import Lookup

PER_UNIT = "per unit of"
_KEY_MARK = " (level)"  # follows a key column's name that is also one of our headings
_SIZES = ("exposure", "weight")  # these may be details even where a key would stand
_OURS = ("relativity", "from", "to", PER_UNIT, *_SIZES)
_INDEX_HEADING = re.compile(r"Unnamed: \d+|index|level_0|")
HOW_TO_READ = (
    'If a level is called "None" or "NA", pandas reads it as a blank unless you pass '
    'keep_default_na=False, na_values=[""].'
)


def write_frame(name: str, table: Lookup) -> pd.DataFrame:
    listed = np.flatnonzero(table.listed())
    lines = listed[listed < table.size]
    labelled = [key.column for key in table.keys if isinstance(key, Labels)]
    banded = [key.column for key in table.keys if isinstance(key, Bands)]
    columns: dict[str, Any] = {}
    for key, first, last in zip(table.keys, table.first[lines].T, table.last[lines].T, strict=True):
        if isinstance(key, Labels):
            clashes = key.column in _OURS or key.column.endswith((_KEY_MARK, "_from", "_to"))
            heading = key.column + _KEY_MARK if clashes else key.column
            columns[heading] = _with_room(key.levels[first], table)
        elif isinstance(key, Bands):
            prefix = "" if banded == [_banded_column(name, labelled)] else f"{key.column}_"
            start, end = map(_with_missing, key.ends(first, last))
            columns |= {f"{prefix}from": start, f"{prefix}to": end}
        else:
            columns[PER_UNIT] = table.levels(lines)
    frame = pd.DataFrame(columns).reindex(pd.RangeIndex(len(listed)))
    frame["relativity"] = table.relativity[listed]
    headings = distinct(table.details.columns, frame.columns, "detail")
    return pd.concat([frame, _details(table, listed).rename(columns=headings)], axis=1)


def _with_missing(edges: Floats) -> Any:
    """The edges stay floats unless there is a line for the blank."""
    if not np.isnan(edges).any():
        return edges
    marked = edges.astype(object)
    marked[np.isnan(edges)] = MISSING
    return marked


def _details(table: Lookup, listed: Codes) -> pd.DataFrame:
    """The levels that are left out take the default, so it has their exposure."""
    details = table.details.iloc[listed].reset_index(drop=True)
    if table.is_terse and table.has_default and "exposure" in details:
        left_out = table.details["exposure"].to_numpy()[~table.listed()]
        details.loc[len(details) - 1, "exposure"] += left_out.sum()
    return details


def _with_room(labels: pd.Index, table: Lookup) -> pd.Index:
    """Keep integer labels as integers when the blank default row is added."""
    return labels.astype(object) if table.has_default and labels.dtype.kind in "iub" else labels


def _banded_column(name: str, labelled: Sequence[str]) -> str:
    """The column that ``from`` and ``to`` divide: the table's name less its labelled columns."""
    return ":".join(part for part in name.split(":") if part not in labelled)


@dataclass(frozen=True)
class _Heading:
    """The headings under which one key stands: one for labels, or two for a band."""

    column: str
    headings: tuple[str, ...]

    @property
    def is_band(self) -> bool:
        return len(self.headings) == 2


def read_frame(name: str, data: Any) -> Lookup:
    """Check a user's table."""
    given = Given(name, _as_frame(name, data))
    relativity = given.numbers("relativity")
    given.refuse_any(np.isnan(relativity), "a missing relativity")
    given.refuse_any(relativity < 0, "a negative relativity")
    given.refuse_any(np.isinf(relativity), "an infinite relativity")
    if PER_UNIT in given.frame:
        return _read_units(given, relativity)

    places = _find_keys(given)
    key_headings = [heading for place in places for heading in place.headings]
    is_default = _find_default(given, places)
    lines = Given(name, given.frame[~is_default])
    labelled = [place.headings[0] for place in places if not place.is_band]
    keys, first, last = zip(
        *(_read_bands(lines, p, labelled) if p.is_band else _read_labels(lines, p) for p in places),
        strict=True,
    )
    order = np.argsort(is_default, kind="stable")
    details = given.frame.drop(columns=[*key_headings, "relativity"]).iloc[order]
    table = Lookup(
        keys=keys,
        first=np.column_stack(first),
        last=np.column_stack(last),
        relativity=relativity[order],
        has_default=bool(is_default.any()),
        details=details.reset_index(drop=True).rename(columns=str),
    )
    check_cover(lines.name, lines.frame.index, table)
    return table


def _as_frame(name: str, data: Any) -> pd.DataFrame:
    if isinstance(data, dict) and "relativity" not in data and all(map(np.isscalar, data.values())):
        levels = pd.Index(list(data), dtype=object)  # beside None, integers would become floats
        data = pd.Series(list(data.values()), levels if None in data else pd.Index(list(data)))
    if isinstance(data, pd.Series):
        data = data.rename_axis(name) if data.index.names == [None] else data
        data = data.to_frame("relativity")
    try:
        frame = whole_frame(data, "A tariff's table")
    except DataError as error:
        raise DataError(f"The table {name!r} cannot be read. {error}") from None
    if frame.index.names == [None] and holds_intervals(frame.index) and "from" not in frame:
        frame = frame.rename_axis(name)
    index_names = list(frame.index.names)
    if all(level is not None and level not in frame for level in index_names):
        levels = frame.index.to_frame(index=False)  # reset_index would turn integers into floats
        frame = pd.concat([levels, frame.reset_index(drop=True)], axis=1)
    given = Given(name, frame)
    if not frame.columns.is_unique:
        given.refuse(f"repeats the column {frame.columns[frame.columns.duplicated()][0]!r}.")
    if "relativity" not in frame:
        given.refuse(f"has no column 'relativity'.{nearest('relativity', frame.columns)}")
    is_blank = frame.isna() | frame.astype(object).isin([""])
    is_spacer = is_blank.all() & frame.columns.astype(str).str.startswith("Unnamed: ")
    frame = frame.loc[~is_blank.all(axis=1), ~is_spacer]
    if not len(frame):
        given.refuse("has no rows.")
    return _with_edges(frame, index_names)


def _with_edges(frame: pd.DataFrame, index_names: list[Any]) -> pd.DataFrame:
    """Turn the intervals of `pandas.cut`, and those of the index, into the edges of bands."""
    columns: dict[Any, Any] = {}
    for position, (heading, values) in enumerate(frame.items()):
        is_cut = isinstance(values.dtype, pd.CategoricalDtype) or heading in index_names
        is_key = position < frame.columns.get_loc("relativity")
        if is_key and is_cut and holds_intervals(values) and values.notna().all():
            start, end = half_open(pd.IntervalIndex(values))
            columns |= {f"{heading}_from": start, f"{heading}_to": end}
        else:
            columns[heading] = values
    return pd.DataFrame(columns, frame.index)


def _read_units(given: Given, relativity: Floats) -> Lookup:
    is_missing = is_missing_key(given.frame[PER_UNIT])
    columns = given.frame[PER_UNIT][~is_missing].tolist()
    if len(columns) != 1 or not isinstance(columns[0], str) or is_missing.sum() > 1:
        given.refuse(
            f"must have one row, with a column's name under {PER_UNIT!r}. A second may have "
            "hc.MISSING there."
        )
    key = PerUnit(columns[0], has_missing=bool(is_missing.any()))
    return Lookup.per_unit(key, *relativity[np.argsort(is_missing)])


def _find_keys(given: Given) -> list[_Heading]:
    """The keys are the bands, the columns before the relativity, and those in the table's name."""
    headings = list(map(str, given.frame.columns))
    before = headings[: headings.index("relativity")]
    named = [given.name, *given.name.split(":")]
    bands = _find_bands(given, headings, before)
    banded = {start.removesuffix("_from") for start in bands}
    labelled = {
        heading: heading.removesuffix(_KEY_MARK)
        for heading in headings
        if (heading in before or (heading in named and not (heading in _SIZES and "from" in bands)))
        and heading not in {"relativity", *bands, *bands.values(), *banded}
        and heading + _KEY_MARK not in headings
    }
    doubtful = [h for h in (*labelled, *bands) if _may_be_detail(given, h, before, named)]
    for heading in doubtful:  # it is a detail if the other keys tell the rows apart
        others = [h for h in (*labelled, *bands) if h != heading]
        if others and not given.frame.rename(columns=str).duplicated(others).any():
            labelled.pop(heading, None)
            bands.pop(heading, None)
    for heading in labelled:
        if _INDEX_HEADING.fullmatch(heading) and heading not in named:
            _refuse_row_numbers(given, heading, len(labelled) + len(bands))
    if "from" in bands and not _banded_column(given.name, list(labelled.values())):
        labelled.pop(given.name, None)  # it only describes the bands
    places = {heading: _Heading(column, (heading,)) for heading, column in labelled.items()}
    for start, end in bands.items():
        column = start.removesuffix("_from")
        if start == "from":
            column = _banded_column(given.name, list(labelled.values()))
        if column in _SIZES:
            places.pop(column, None)
        places[start] = _Heading(column, (start, end))
    if not places or not all(place.column for place in places.values()):
        given.refuse(
            "does not say which columns it reads. Put its key columns before 'relativity', and "
            "name a table of bands after the column that they divide."
        )
    return [places[heading] for heading in headings if heading in places]


def _find_bands(given: Given, headings: list[str], before: list[str]) -> dict[str, str]:
    """Each heading of lower edges, with that of the upper ones."""
    if ("from" in headings) != ("to" in headings):
        given.refuse("needs both 'from' and 'to' for its bands.")
    bands = {}
    for start in (heading for heading in headings if heading.split("_")[-1] == "from"):
        if (end := start.removesuffix("from") + "to") in headings:
            edges = given.frame.loc[~is_missing_key(given.frame[start]), [start, end]]
            edges = edges.dropna(axis=1, how="all").infer_objects()
            are_numbers = all(dtype.kind in "iuf" for dtype in edges.dtypes)
            if are_numbers or start in ("from", *before):  # dates of validity are no bands
                bands[start] = end
    return bands


def _may_be_detail(given: Given, heading: str, before: list[str], named: list[str]) -> bool:
    """An exposure may be one, and so may a pair after the relativity, such as ``valid_from``."""
    if heading == "from" or heading.removesuffix("_from") in named:
        return False
    if heading not in before:
        return True
    if heading not in _SIZES or given.frame[heading].dtype.kind not in "iuf":
        return False
    return heading == "exposure" or bool((given.frame[heading].dropna() % 1 != 0).any())


def _refuse_row_numbers(given: Given, heading: str, keys: int) -> None:
    values = given.frame[heading]
    if heading.startswith("Unnamed") or (
        keys > 1 and values.dtype.kind in "iuf" and values.is_unique
    ):
        given.refuse(
            f"has the column {heading!r} among its keys, which looks like an index that was saved "
            "with it. Drop it, write the file with index=False, or name it after the column that "
            "it is to match."
        )


def _find_default(given: Given, places: list[_Heading]) -> Mask:
    """The default is the row whose labels are all blank."""
    blank = given.frame[[p.headings[0] for p in places if not p.is_band]].isna().to_numpy()
    is_default = blank.all(axis=1) & blank.any(axis=1)
    edges = given.frame[[h for place in places if place.is_band for h in place.headings]]
    is_default &= edges.isna().to_numpy(bool).all(axis=1)
    remedy = (
        "Only the default has blank keys, and then all of them. The key of a line for blank "
        f"values is hc.MISSING. {HOW_TO_READ}"
    )
    given.refuse_any(blank.any(axis=1) & ~is_default, "a blank key", remedy)
    if is_default.sum() > 1:
        given.refuse_any(is_default, "a repeated default (blank keys)", HOW_TO_READ)
    return is_default


def _read_labels(lines: Given, place: _Heading) -> tuple[Key, Any, Any]:
    """The key, and each line's first and last code, which are the same."""
    values = lines.frame[place.headings[0]]
    if values.dtype.kind == "f":
        lines.refuse_any(
            is_too_long(values.to_numpy(float, na_value=np.nan)),
            f"a label of {place.column!r} that is too long for a float, and may have lost digits,",
            'A blank turns integers into floats: give the column the dtype object or "Int64".',
        )
    key, codes = Columns(values.to_frame(place.column)).levels(place.column)
    if kinds(key.labels) >= {"numbers", "text"}:
        is_text = values.map(lambda label: isinstance(label, str)).to_numpy(bool)
        as_numbers_too = is_text & pd.to_numeric(values, errors="coerce").notna().to_numpy()
        remedy = "Give all its labels one type."
        lines.refuse_any(as_numbers_too, f"a number read as text for {place.column!r}", remedy)
    for note in lookalikes(key.labels, place.column):
        warn(f"In the table {lines.name!r}: {note.message}")
    return key, codes, codes


def _read_bands(lines: Given, place: _Heading, labelled: list[str]) -> tuple[Key, Any, Any]:
    """The key, and each line's first and last code. A special value is both ends of its line."""
    start, end, is_missing = _read_edges(lines, place)
    is_special = (start == end) & np.isfinite(start)
    is_band = ~is_missing & ~is_special
    problem = "a band that is empty or runs backward"
    lines.refuse_any(is_band & (start >= end), problem, "'to' is not included.")
    if not is_band.any():
        lines.refuse(
            f"has no band of {place.column!r}, but only single values. A band's 'to' is not "
            "included. To price those values alone, list them as labels."
        )
    level, _ = Columns(lines.frame[is_band]).distinct(labelled)
    low, high = -_opened(-start[is_band], level), _opened(end[is_band], level)
    cuts, special = np.union1d(low, high)[1:-1], np.unique(start[is_special]) + 0.0
    key = Bands(place.column, cuts, special=special, has_missing=bool(is_missing.any()))
    first = np.full(len(start), key.missing_code, np.int32)
    first[is_special] = key.band_count + np.searchsorted(special, start[is_special])
    last = first.copy()
    first[is_band], last[is_band] = np.searchsorted(cuts, low, "right"), np.searchsorted(cuts, high)
    return key, first, last


def _read_edges(lines: Given, place: _Heading) -> tuple[Floats, Floats, Mask]:
    """Each line's ends, and whether it is the blank's. An end that is left blank is open."""
    edges = lines.frame[list(place.headings)].astype(object)
    is_word = edges.isin([str(MISSING)])  # as a CSV file has it, with the numbers as text too
    is_marked = edges.isin([MISSING]) | is_word
    is_missing = is_marked.any(axis=1).to_numpy()
    edges = lines.frame[list(place.headings)].mask(is_marked)
    problem = "a line for blank values that has an edge too"
    lines.refuse_any(is_missing & edges.notna().any(axis=1).to_numpy(), problem)
    if is_word.any(axis=None):
        numbers = edges.apply(pd.to_numeric, errors="coerce")
        if numbers.isna().equals(edges.isna()):
            edges = edges.astype(float)
    start, end = map(Given(lines.name, edges).numbers, place.headings)
    return (
        np.where(np.isnan(start), -np.inf, start),
        np.where(np.isnan(end), np.inf, end),
        is_missing,
    )


def _opened(ends: Floats, level: Codes) -> Floats:
    """Make each level's last band open.

    A level that stops where others go on to an open band lacks a line, so its gap is kept.
    """
    is_last = ends == pd.Series(ends).groupby(level).transform("max").to_numpy()
    lacks_line = np.isin(ends, ends[~is_last]) & np.isinf(ends).any()
    return np.where(is_last & ~lacks_line, np.inf, ends)
