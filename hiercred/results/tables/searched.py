"""What a search added and what it left out, as tables and for the summary."""

from __future__ import annotations

import pandas as pd

from hiercred.results.record import Record
from hiercred.results.tables.by_term import edf


def selection(record: Record) -> pd.DataFrame | None:
    if (search := record.search) is None:
        return None
    terms = list(search.terms)
    columns = {"evidence": search.evidence.copy(), "edf": edf(record)[terms].to_numpy()}
    return pd.DataFrame({"term": _texts(search.terms), **columns})


def left_out(record: Record) -> pd.DataFrame | None:
    if record.search is None:
        return None
    out = record.search.left_out
    return pd.DataFrame(
        {
            "column": _texts(out.columns),
            "reason": _texts(out.reasons),
            "evidence": out.evidence.copy(),
        }
    )


def _texts(texts: tuple[str, ...]) -> pd.Series:
    return pd.Series(list(texts), dtype=object).infer_objects()


def tables(record: Record) -> dict[str, pd.DataFrame]:
    if (search := record.search) is None:
        return {}
    terms, out = list(search.terms), search.left_out
    added = {"evidence": search.evidence, "needed": search.threshold, "edf": edf(record)[terms]}
    unused = {"reason": list(out.reasons), "evidence": out.evidence.round(1) + 0.0}  # not -0
    found = {
        "Terms that the search added": pd.DataFrame(added, terms),
        "Columns that the search left out": pd.DataFrame(unused, list(out.columns)),
    }
    return {heading: table.round(1) for heading, table in found.items() if len(table)}


def remarks(record: Record) -> list[str]:
    if record.search is None:
        return []
    found = "The search found no further term with more evidence than chance would give."
    if record.search.terms:
        found = (
            "The search added a term when its evidence, a log likelihood ratio, was more than "
            "chance would give."
        )
    return [f"{found} P-values after a search are optimistic, so judge it with cross_validate."]
