"""Split each premium into its parts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.keys import combine
from hiercred.results.predictor import Predictor


def part_names(predictor: Predictor) -> tuple[dict[str, str], list[str]]:
    """The names of the fixed terms' and the random terms' parts, made distinct where they clash."""
    reserved = {"base", "offset", "premium", "unseen"}
    random = [f"(1 | {t.name})" if t.name in reserved else t.name for t in predictor.terms]
    taken = reserved | set(random)
    return {t: f"{t} (fixed)" if t in taken else t for t in predictor.design.terms()}, random


def explain(predictor: Predictor, data: Any) -> pd.DataFrame:
    frame, terms = predictor.read(data, None, "explain")
    rows = predictor.locate(frame, terms)
    fixed, random = part_names(predictor)
    linear = {"base": np.full(len(frame), predictor.intercept)}
    for term, name in fixed.items():
        coefficients = predictor.design.padded(predictor.coefficients, term)
        linear[name] = rows.patterns.to_rows(rows.matrix.dot(coefficients))
    if predictor.design.offsets:
        linear["offset"] = rows.patterns.to_rows(rows.offset)
    linear |= {name: rows.contribution(position) for position, name in enumerate(random)}

    parts = pd.DataFrame(
        {k: predictor.link.effect(v) for k, v in linear.items()}, frame.index.copy()
    )
    parts["premium"] = predictor.price(rows)
    unseen = list(predictor.unseen_in_tables(rows).items())
    unseen += [(term.name, rows.unseen(k)) for k, term in enumerate(predictor.terms)]
    case, cases = combine([(is_new.astype(np.int8), 2) for _, is_new in unseen], len(parts))
    names = np.array([name for name, _ in unseen])
    parts["unseen"] = np.array([", ".join(names[flags == 1]) for flags in cases], object)[case]
    return parts
