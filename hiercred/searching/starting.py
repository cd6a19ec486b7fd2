"""The formula that a search starts from: a curve, a table or a random term for each bare column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hiercred.errors import Note, preview
from hiercred.formula.design.smooth import TAIL
from hiercred.formula.syntax.dot import with_terms_for
from hiercred.models.main_effects.columns import ColumnValues, can_have_curve, starting_term
from hiercred.searching.candidates import MOST_VALUES
from hiercred.searching.offer import Offer

_MOST_LEVELS = 1_000  # of all the starting tables together; the largest become random terms


def starting_terms(
    offer: Offer,
    columns: Sequence[ColumnValues],
    splines: Mapping[str, int],
) -> dict[str, str | None]:
    """The term of each bare column: None for one that is not among these, or has one already."""
    terms: dict[str, str | None] = dict.fromkeys(
        [*offer.unusable, *(c.name for c in offer.columns)]
    )
    for column in columns:
        size = splines.get(column.name)
        terms[column.name] = starting_term(column, offer.claims, offer.are_sums, size)

    factors = sorted((c for c in columns if c.numbers is None), key=lambda c: (c.count, c.name))
    groupings = [term.grouping for term in offer.formula.random]
    for factor, levels in zip(factors, np.cumsum([c.count for c in factors]), strict=True):
        if factor.count > MOST_VALUES or levels > _MOST_LEVELS:
            terms[factor.name] = None if (factor.name,) in groupings else f"(1 | {factor.text})"
    return terms


def formula_with(offer: Offer, terms: Mapping[str, str | None], added: Sequence[str] = ()) -> str:
    return " + ".join([with_terms_for(offer.formula.text, offer.names, terms), *added])


def about_curves(columns: Sequence[ColumnValues], terms: Mapping[str, str | None]) -> list[Note]:
    banded = [c.name for c in columns if can_have_curve(c) and not is_curve(terms[c.name])]
    message = (
        f"There are too few claims for a curve of {preview(banded, 10)}: a curve needs {TAIL} rows "
        "with claims at each end of its range. The search used a shrunk table of bands instead."
    )
    return [Note(message)] if banded else []


def is_curve(term: str | None) -> bool:
    return term is not None and term.startswith("s(")
