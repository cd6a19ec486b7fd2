"""The saved premium, which docs/format.md describes. It holds numbers and labels, and no code."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from hiercred.errors import HiercredError
from hiercred.io import envelope
from hiercred.io.files import File
from hiercred.io.values import Damage, Fields, write_array
from hiercred.premium.arguments import read_recipe
from hiercred.premium.recipe import LIMITS, Outcome, Recipe
from hiercred.tariff import storage

_ARGUMENTS = ("fixed", "variable", "current", "limits", "minimum", "decimals")
_TOTALS = ("exposure", "technical", "total")
_BY_LIMIT = ("policies_held", "exposure_held", "cost")


def save(recipe: Recipe, path: File) -> None:
    content = {
        "perils": [
            {
                "name": name,
                "cover": None if p.cover is None else p.cover.text,
                "trend": p.trend,
                "tariff": storage.write(p.plan),
            }
            for name, p in recipe.perils.items()
        ],
        **{key: getattr(recipe, key) for key in (*_ARGUMENTS, "rounding", "off_balance")},
        "outcome": None if recipe.outcome is None else _write_outcome(recipe.outcome),
    }
    envelope.write(path, envelope.PREMIUM, content)


def _write_outcome(outcome: Outcome) -> dict[str, Any]:
    arrays = {key: write_array(getattr(outcome, key)) for key in _BY_LIMIT}
    return {key: getattr(outcome, key) for key in ("rows", *_TOTALS, "rounded_past")} | arrays


def read(content: Fields, version: int) -> Recipe:
    sections = content.sections("perils")
    perils = {section.text("name"): section for section in sections}
    if not perils or len(perils) < len(sections):
        raise content.damage("perils", "is empty, or has a name twice")
    if (off_balance := content.number("off_balance")) <= 0:
        raise content.damage("off_balance", "is not above zero")
    try:
        recipe = read_recipe(
            {name: storage.read(p.section("tariff"), version) for name, p in perils.items()},
            covers={name: p.text("cover") for name, p in perils.items() if p.has("cover")},
            trend={name: p.number("trend") for name, p in perils.items()},
            rounding=content.raw("rounding") if version >= 4 else "nearest",
            **{key: content.raw(key) for key in _ARGUMENTS},
        )
    except HiercredError as error:
        raise Damage(str(error).removesuffix(".")) from None
    outcome = _read_outcome(content.section("outcome")) if content.has("outcome") else None
    return replace(recipe, off_balance=off_balance, outcome=outcome)


def _read_outcome(written: Fields) -> Outcome:
    values: dict[str, Any] = {key: written.number(key) for key in _TOTALS}
    values |= {key: written.array(key, (len(LIMITS),)) for key in _BY_LIMIT}
    past = written.integer("rounded_past") if written.has("rounded_past") else None
    return Outcome(rows=written.integer("rows"), rounded_past=past, **values)
