"""The functions that make factors, and turn them back into numbers. They follow R's.

Where a result depends on which labels the rows hold, the fit's labels are kept in the scope.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import patsy

from hiercred.arrays import Codes, Floats
from hiercred.columns.keys import combine
from hiercred.columns.labels import Coded, kinds, match, plain_index
from hiercred.errors import DataError, Note, preview
from hiercred.formula.expressions.levels import as_label, as_text, position
from hiercred.formula.expressions.limits import MAX_LISTED
from hiercred.formula.expressions.scope import Scope, State
from hiercred.formula.expressions.values import (
    Factor,
    as_coded,
    as_column,
    as_series,
    flag,
    is_number,
    listed,
    listed_numbers,
    whole,
)


def complete(scope: Scope, value: Any) -> Coded:
    """The value as labels. An entry that has none is marked, and gets one of the others'."""
    coded = as_coded(value)
    if not (gaps := coded.codes < 0).any():
        return coded
    scope.refuse(gaps, "is undefined", "Give every row a level.")
    labels = coded.labels if len(coded.labels) else plain_index([0.0])
    return replace(
        coded, codes=np.where(gaps, max(coded.codes.max(), 0), coded.codes), labels=labels
    )


def all_labels(coded: Coded) -> pd.Index:
    """A factor's levels: all its categories, or else the labels that occur."""
    return plain_index(coded.labels.tolist()) if coded.declared else coded.trimmed().labels


def _fitted_levels(scope: Scope, coded: Coded) -> pd.Index:
    levels = scope.order(lambda: all_labels(coded))
    if levels is None:
        raise ValueError("the fit does not hold its levels")
    return levels


def ranks(scope: Scope, coded: Coded, levels: pd.Index) -> Codes:
    """Each entry's position among the fit's levels. An entry that has none is marked."""
    codes = match(coded, levels, scope.name)
    if (unseen := codes < 0).any():
        shown = preview(coded.take(unseen).trimmed().labels)
        remedy = f"Map them to known levels ({preview(levels)}), or refit."
        scope.refuse(unseen, f"has levels that the fit has not seen ({shown})", remedy)
    return np.maximum(codes, 0)


def contrasted(scope: Scope, /, data: Any, contrast: Any = None, levels: Any = None) -> Factor:
    """patsy's ``C``."""
    coded = complete(scope, data)
    if levels is not None and not scope.is_pricing:
        coded = _with_levels(scope, coded, levels)
    if contrast is None and isinstance(data, Factor):
        contrast = data.contrast
    return Factor(coded, contrast)


def as_factor(scope: Scope, /, x: Any) -> Factor:
    return contrasted(scope, x)


def factor(
    scope: Scope, /, x: Any, levels: Any = None, labels: Any = None, *, ordered: Any = None
) -> Factor:
    coded = complete(scope, x)
    if levels is None:
        coded = replace(coded, declared=False)  # as in R, it forgets unused categories
    elif not scope.is_pricing:
        coded = _with_levels(scope, coded, levels)
    if labels is not None:
        coded = _relabelled(scope, coded, listed("labels", labels))
    if ordered is None:
        return Factor(coded)
    is_ordered = flag("ordered", ordered)
    return Factor(replace(coded, ordered=is_ordered), patsy.Poly if is_ordered else None)


def ordered_factor(scope: Scope, /, x: Any, levels: Any = None, labels: Any = None) -> Factor:
    return factor(scope, x, levels, labels, ordered=True)


def _with_levels(scope: Scope, coded: Coded, typed: Any) -> Coded:
    present = coded.trimmed().labels
    levels = plain_index(as_label(level, present) for level in listed("levels", typed))
    if not levels.is_unique or not len(levels):
        raise ValueError("levels must list each level once")
    codes = match(coded, levels, scope.name)
    if (codes < 0).any():
        shown = preview(coded.take(codes < 0).trimmed().labels)
        raise DataError(
            f"{scope.name} has values outside its levels: {shown}. Add them to levels=."
        )
    return replace(coded, codes=codes, labels=levels, declared=True)


def _relabelled(scope: Scope, coded: Coded, labels: list[Any]) -> Coded:
    levels = _fitted_levels(scope, coded)
    return replace(
        _labelled(ranks(scope, coded, levels), labels, len(levels)), ordered=coded.ordered
    )


def _labelled(codes: Codes, labels: list[Any], count: int) -> Coded:
    """Levels that get the same label become one."""
    if len(labels) != count:
        raise ValueError(f"labels must name each of the {count} levels, not {len(labels)}")
    merged, distinct = pd.factorize(plain_index(labels))
    if (merged < 0).any():
        raise ValueError("labels must not be missing")
    return Coded(merged[codes], distinct, declared=True)


def relevel(scope: Scope, /, x: Any, ref: Any) -> Factor:
    """Put a level first, so that it is the base. As in R, a number counts the levels from 1."""
    coded = complete(scope, x)
    if scope.is_pricing:
        return Factor(coded)
    levels = all_labels(coded)
    if len(wanted := listed("ref", ref)) != 1:
        raise ValueError("ref must be one level")
    if not is_number(ref := wanted[0]):
        first = position(ref, levels)
    elif 1 <= ref <= len(levels):
        first = whole("ref", ref, 1) - 1
        if kinds(levels) == {"numbers"} and levels[first] != ref:
            message = (
                f"In {scope.name}, the number {ref} counts the levels, so the base level is "
                f"{levels[first]}. To name a level, put it in quotation marks."
            )
            scope.notes.append(Note(message))
    else:
        raise ValueError(
            f"a number in ref counts the levels, from 1 to {len(levels)}. To name a level, put "
            "it in quotation marks"
        )
    moved = levels[[first, *range(first), *range(first + 1, len(levels))]]
    return Factor(Coded(match(coded, moved, scope.name), moved, declared=coded.declared))


def cut(
    scope: Scope,
    /,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = None,
    ordered_result: Any = False,
) -> Factor | Floats:
    """Bands between the breaks, or as many bands of equal width as a single number says."""
    if getattr(getattr(x, "dtype", None), "kind", "") in ("m", "M"):
        raise TypeError("it needs numbers; as.numeric() turns dates into days")
    x, edges = as_column(x), np.sort(listed_numbers("breaks", breaks))
    is_right, is_closed = flag("right", right), flag("include.lowest", include_lowest)
    digits = 12 if dig_lab is None else whole("dig.lab", dig_lab, 1, 17)
    if len(edges) == 1:
        count = whole("a number of bands", edges[0], 2, MAX_LISTED)
        edges = np.array(scope.state("cut", lambda _: _equal_bands(x, count))["breaks"])
        digits = 3 if dig_lab is None else digits
    if len(edges) < 2 or (edges[1:] == edges[:-1]).any():
        raise ValueError("breaks must be two or more distinct numbers")

    bands = len(edges) - 1
    codes = np.searchsorted(edges, x, "left" if is_right else "right") - 1
    if is_closed:
        codes[x == edges[0 if is_right else -1]] = 0 if is_right else bands - 1
    names = _band_names(edges, is_right, is_closed, digits)
    scope.refuse(
        (scope.step(codes) < 0) | (codes >= bands),
        f"has values outside its bands, which run from {names[0]} to {names[-1]},",
        "Widen the breaks, for example to -Inf and Inf, or give include.lowest=TRUE.",
    )
    codes = codes.clip(0, bands - 1)
    if labels is False:
        return codes + 1.0
    coded = _labelled(codes, names if labels is None else listed("labels", labels), bands)
    contrast = patsy.Poly if flag("ordered_result", ordered_result) else None
    return Factor(replace(coded, ordered=True), contrast)


def _equal_bands(x: Floats, count: int) -> State:
    """The outer breaks lie a thousandth of the range beyond the data."""
    values = x[np.isfinite(x)]
    if not len(values) or (low := values.min()) == (high := values.max()):
        raise ValueError("a constant cannot be cut into bands")
    edges = low + np.arange(count + 1) * ((high - low) / count)
    edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return {"breaks": edges.tolist()}


def _band_names(edges: Floats, is_right: bool, is_closed: bool, digits: int) -> list[str]:
    for shown in range(digits, 18):
        ends = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(ends)) == len(ends):
            break
    opening, closing = "(]" if is_right else "[)"
    names = [f"{opening}{low},{high}{closing}" for low, high in pairwise(ends)]
    if is_closed:
        outer = 0 if is_right else -1
        names[outer] = f"[{names[outer][1:-1]}]"
    return names


def interaction(
    scope: Scope, /, *factors: Any, drop: Any = False, sep: Any = ".", lex_order: Any = False
) -> Factor:
    """One level for each combination. The first factor varies fastest, unless ``lex_order``."""
    if not factors or not isinstance(sep, str):
        raise TypeError("interaction() takes factors, and text for sep")
    codes, texts = [], []
    for value in factors:
        coded = complete(scope, value)
        levels = _fitted_levels(scope, coded)
        codes.append(ranks(scope, coded, levels))
        texts.append(list(map(as_text, levels)))
    if _are_ambiguous(texts, sep):
        texts = [list(map(repr, part)) for part in texts]
    slowest_first = slice(None, None, 1 if flag("lex.order", lex_order) else -1)
    sizes = list(map(len, texts))[slowest_first]
    level, parts = combine(list(zip(codes[slowest_first], sizes, strict=True)), len(codes[0]))
    if not flag("drop", drop) and prod(sizes) <= MAX_LISTED:
        level = np.ravel_multi_index(tuple(parts.T), sizes)[level]
        parts = np.indices(sizes).reshape(len(sizes), -1).T
    words = [
        np.array(part, object)[j] for part, j in zip(texts, parts.T[slowest_first], strict=True)
    ]
    labels = plain_index(map(sep.join, zip(*words, strict=True)))
    if not labels.is_unique:
        raise ValueError("some of its labels differ only in their type")
    return Factor(Coded(level, labels, declared=True))


def _are_ambiguous(texts: list[list[str]], sep: str) -> bool:
    """Whether two combinations could get one label, as ("a.b", "c") and ("a", "b.c") would."""
    if (count := prod(map(len, texts))) <= MAX_LISTED:
        return len(set(map(sep.join, product(*texts)))) < count
    return len(sep) != 1 or sum(sep in "".join(part) for part in texts) > 1


def as_numeric(scope: Scope, /, x: Any) -> Any:
    """A factor's levels count from 1, dates and durations are in days, and text is read."""
    coded = as_coded(x) if isinstance(x, Factor | Coded) else None
    levels = scope.order(lambda: None if coded is None else all_labels(coded))
    if levels is not None:
        return ranks(scope, complete(scope, x), levels) + 1.0
    x = as_series(x)
    if np.ndim(x) != 1:
        return np.asarray(x, float)
    if x.dtype.kind == "M":
        x = pd.Series(x)
        x = x - pd.Timestamp(0, tz=x.dt.tz).as_unit("s")
    if x.dtype.kind == "m":
        return x / pd.Timedelta(days=1).as_unit("s")
    return np.asarray(pd.to_numeric(x, errors="coerce"), float)


def as_integer(scope: Scope, /, x: Any) -> Any:
    return scope.step(np.trunc(as_numeric(scope, x)) + 0.0)
