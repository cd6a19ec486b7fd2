"""Split each premium into its parts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hiercred.columns.keys import combine
from hiercred.results.tariff import Tariff


def part_names(tariff: Tariff) -> tuple[dict[str, str], list[str]]:
    """The names of the fixed terms' and the random terms' parts, made distinct where they clash."""
    reserved = {"base", "offset", "premium", "unseen"}
    random = [f"(1 | {t.name})" if t.name in reserved else t.name for t in tariff.terms]
    taken = reserved | set(random)
    return {t: f"{t} (fixed)" if t in taken else t for t in tariff.design.terms()}, random


def explain(tariff: Tariff, data: Any) -> pd.DataFrame:
    frame, terms = tariff.read(data, None, "explain")
    rows = tariff.locate(frame, terms)
    fixed, random = part_names(tariff)
    linear = {"base": np.full(len(frame), tariff.intercept)}
    for term, name in fixed.items():
        coefficients = tariff.design.padded(tariff.coefficients, term)
        linear[name] = rows.patterns.to_rows(rows.matrix.dot(coefficients))
    if tariff.design.offsets:
        linear["offset"] = rows.patterns.to_rows(rows.offset)
    linear |= {name: rows.contribution(position) for position, name in enumerate(random)}

    parts = pd.DataFrame({k: tariff.inverse_link(v) for k, v in linear.items()}, frame.index.copy())
    parts["premium"] = tariff.price(rows)
    case, cases = combine(
        [(rows.unseen(k).astype(np.int8), 2) for k in range(len(random))], len(parts)
    )
    names = np.array([term.name for term in tariff.terms])
    parts["unseen"] = np.array([", ".join(names[flags == 1]) for flags in cases], object)[case]
    return parts
