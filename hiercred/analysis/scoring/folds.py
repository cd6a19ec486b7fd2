"""Put rows into folds, and let out-of-fold premiums remember them."""

from __future__ import annotations

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Mask, is_nested
from hiercred.columns.labels import Coded, encode, kinds
from hiercred.errors import DataError, HiercredError, preview
from hiercred.portfolio.table import check_columns, describe_rows

MAX_FOLDS = 1_000
_STARTS_WITH_YEAR = re.compile(r"\D*\d{4}(\W*[QHMWqhmw]?\d+)*\W*")


class FoldsOfRows(str):
    """Each row's fold, for the ``attrs`` of a table of premiums.

    pandas copies, compares and saves ``attrs``. As text, this is cheap and safe in all three.
    """

    folds: pd.Series

    def __deepcopy__(self, memo: object) -> FoldsOfRows:
        return self


def remember(premiums: pd.DataFrame, folds: pd.Series) -> None:
    premiums.attrs["folds"] = note = FoldsOfRows(f"priced out of {folds.max() + 1} folds")
    note.folds = folds


def recall(premiums: Any) -> Codes | None:
    """The folds of premiums from `cross_validate`, or of some of their rows. Others have none."""
    note = premiums.attrs.get("folds") if isinstance(premiums, pd.Series) else None
    if not isinstance(note, FoldsOfRows):
        return None
    folds = note.folds
    if folds.index.equals(premiums.index):
        return folds.to_numpy()
    can_align = folds.index.is_unique and premiums.index.isin(folds.index).all()
    return folds.loc[premiums.index].to_numpy() if can_align else None


def read_groups(groups: Any, frame: pd.DataFrame, counts: Mask) -> Codes | None:
    """Each row's group, or -1 for a row that does not count and has no other row's group."""
    if groups is None:
        return None
    if not isinstance(groups, str):
        raise HiercredError(f"groups must name a column, not a {type(groups).__name__}.")
    return _numbered(_labels(groups, "group", frame, counts), counts)


def assign(
    folds: Any, seed: Any, frame: pd.DataFrame, counts: Mask, group: Codes | None, forward: bool
) -> Codes:
    """Each row's fold, or -1 for a row that does not count and belongs to none."""
    if not isinstance(folds, str):
        if forward:
            raise HiercredError(
                'forward=True needs the column that orders the rows in time, as in folds="year".'
            )
        return _at_random(folds, seed, counts, group)
    column = _labels(folds, "fold", frame, counts)
    fold = _numbered(_in_time_order(column, folds) if forward else column, counts)
    if not 2 <= fold.max() + 1 <= MAX_FOLDS:
        raise DataError(
            f"Each value of {folds!r} is a fold, and there must be from 2 to {MAX_FOLDS:,}, not "
            f"{fold.max() + 1:,}. To keep groups together in a few folds, pass groups={folds!r}."
        )
    if group is not None and not is_nested(group[counts], fold[counts], group.max() + 1):
        raise DataError(
            f"groups= keeps a group's rows in one fold, but some groups have rows with several "
            f"values of {folds!r}. Pass a number of folds, or leave out groups=."
        )
    return fold


def _at_random(folds: Any, seed: Any, counts: Mask, group: Codes | None) -> Codes:
    """The folds get equal numbers of rows, or of groups."""
    size = int(counts.sum() if group is None else group.max() + 1)
    if group is not None and size < 2:
        raise DataError("groups= names a column with one value, and there must be two folds.")
    if not (isinstance(folds, Integral) and 2 <= int(folds) <= min(size, MAX_FOLDS)):
        raise HiercredError(
            f"folds must be a column's name, or a whole number from 2 to {min(size, MAX_FOLDS):,}"
            f"{'' if group is None else ' (there is at most a fold for each group)'}, "
            f"not {folds!r}."
        )
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise HiercredError(f"seed must be a whole number from 0 up, not {seed!r}.") from None
    dealt = generator.permutation(size) % int(folds)
    if group is not None:
        return np.where(group < 0, -1, dealt[group])
    fold = np.empty(len(counts), np.intp)
    fold[counts] = dealt
    fold[~counts] = np.arange(len(counts) - size) % int(folds)
    return fold


def _labels(name: str, role: str, frame: pd.DataFrame, counts: Mask) -> Coded:
    check_columns(frame, [name])
    column = encode(frame[name], name)
    if (gaps := counts & (column.codes < 0)).any():
        where = describe_rows(frame.index, gaps)
        raise DataError(f"The {role} {name!r} is missing in {where}. Give every row one.")
    return column


def _numbered(column: Coded, counts: Mask) -> Codes:
    """Number from 0 the labels of the rows that count. Any other label gets -1."""
    used = column.take(counts).used()
    return np.append(np.where(used, np.cumsum(used) - 1, -1), -1)[column.codes]


def _in_time_order(column: Coded, name: str) -> Coded:
    """Text sorts by time only if it starts with the year and has one layout, as 2024-03 does."""
    labels = column.labels
    if column.ordered:
        return column
    is_dated = len({re.sub(r"\d", "0", str(label)) for label in labels}) == 1 and all(
        _STARTS_WITH_YEAR.fullmatch(str(label)) for label in labels
    )
    if len(kinds(labels)) > 1 or (kinds(labels) == {"text"} and not is_dated):
        raise DataError(
            f"forward=True needs the order in time of {name!r}, which its labels do not show "
            f"({preview(labels)}). Make them numbers, dates or an ordered category."
        )
    order = labels.argsort()
    return Coded(np.append(np.argsort(order), -1)[column.codes], labels[order])
