"""Rating tables: the base rate and one look-up table per term."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hiercred.arrays import Floats
from hiercred.errors import HiercredError
from hiercred.formula.design import Design
from hiercred.formula.factors import Factor
from hiercred.results import levels
from hiercred.results.explain import part_names
from hiercred.results.record import Record
from hiercred.results.tariff import Tariff

_ACCURACY = 1e-5  # of interpolation in a curve's table, as a share of its range
_MAX_LINES = 2_000_000


@dataclass(frozen=True)
class RatingTable:
    table: pd.DataFrame
    rule: str  # how to apply it


def rating_tables(record: Record) -> dict[str, RatingTable]:
    tariff = record.tariff
    fixed, random = part_names(tariff)
    apply, column = ("Multiply by", "relativity") if tariff.log_link else ("Add", "effect")
    base = pd.DataFrame(
        {"rate": [tariff.inverse_link(tariff.intercept)]}, pd.Index(["base"], name="item")
    )
    tables = {"base": RatingTable(base, "Start from the base rate.")}
    tables |= {name: fixed_table(tariff, term) for term, name in fixed.items()}
    if offsets := tariff.design.offsets:
        total = " + ".join(offsets)
        table = pd.DataFrame({"coefficient": 1.0}, pd.Index(offsets, name="offset"))
        rule = f"Multiply by exp({total})." if tariff.log_link else f"Add {total}."
        rule += _learnt(tariff.design.factors[name] for name in offsets)
        tables["offset"] = RatingTable(table, rule)
    for position, name in enumerate(random):
        table = levels.effects_table(tariff, position)
        rule = f"{apply} the {column} of the level; skip this step if the level is not listed."
        if designs := tariff.terms[position].designs:
            rule = "Add each of the level's coefficients times its regressor (1 for Intercept)."
            rule += _learnt(factor for design in designs for factor in design.factors.values())
        else:
            table.columns = [column]
        table["weight"] = record.experience[position].weight
        tables[name] = RatingTable(table, rule)
    return tables


def _grid(factor: Factor) -> Floats:
    """Values that span the fitted range of a factor's column.

    They are its whole numbers, if those are few. Otherwise steps are halved until a straight line
    follows each of the factor's columns across every one.
    """
    (low, high), (column,) = factor.span, factor.expression.columns
    if factor.whole and high - low < 1000:
        return np.arange(low, high + 1)
    points = np.unique(np.linspace(low, high, 101))
    for _ in range(40):
        middles = (points[1:] + points[:-1]) / 2
        ends, between = (factor.evaluate({column: x})[0] for x in (points, middles))
        bends = abs(between - (ends[1:] + ends[:-1]) / 2) > _ACCURACY * np.ptp(ends, axis=0)
        if not bends.any() or len(points) > 50_000:
            break
        points = np.union1d(points, middles[bends.any(axis=1)])
    return points


def _is_curve(factor: Factor) -> bool:
    """Whether it is tabulated along its column, as a spline is, in place of coefficients."""
    return len(factor.span) > 0 and (factor.width > 1 or bool(factor.states))


def _axis(factor: Factor) -> tuple[pd.Index | None, np.ndarray]:
    """The lines that a factor adds to a table (None for a plain number), and its value on each."""
    name = factor.expression.name
    if factor.levels is not None:
        return factor.levels.rename(name), np.arange(len(factor.levels))
    if _is_curve(factor):
        (column,), points = factor.expression.columns, _grid(factor)
        return pd.Index(points, name=column), factor.evaluate({column: points})[0]
    lines = pd.RangeIndex(factor.width, name=f"column of {name}") if factor.width > 1 else None
    return lines, np.eye(factor.width)


def _learnt(factors: Iterable[Factor]) -> str:
    """State the centres, scales and knots that a rule depends on."""
    return "".join(f" {f.expression.name} uses {state}." for f in factors for state in f.states)


def _on_grid(
    design: Design, values: dict[str, np.ndarray], size: int, coefficients: Floats
) -> Floats:
    """The linear predictor from the blocks whose factors all have values."""
    total = np.zeros((size, *coefficients.shape[1:]))
    for block in design.blocks:
        if all(name in values for name in block.factors):
            total += block.build(values, size) @ coefficients[block.start : block.stop]
    return total


def curve_columns(design: Design) -> dict[str, Factor]:
    """The numeric columns that have a term of their own, each with one of its factors."""
    alone = [design.factors[names[0]] for names in design.terms().values() if len(names) == 1]
    return {factor.expression.columns[0]: factor for factor in alone if len(factor.span)}


def curve(design: Design, column: str, coefficients: Floats) -> tuple[Floats, Floats]:
    """A column's range, and along it the intercept plus all numeric terms of that column alone."""
    points = _grid(curve_columns(design)[column])
    values = {
        name: factor.evaluate({column: points})[0]
        for name, factor in design.factors.items()
        if factor.expression.columns == (column,) and len(factor.span)
    }
    return points, _on_grid(design, values, len(points), coefficients)


def fixed_table(tariff: Tariff, term: str) -> RatingTable:
    design = tariff.design
    axes = {name: _axis(design.factors[name]) for name in design.terms()[term]}
    shape = [len(values) for _, values in axes.values()]
    if np.prod(shape, dtype=float) > _MAX_LINES:
        raise HiercredError(f"The table of {term} would have more than {_MAX_LINES:,} lines.")
    lines = np.indices(shape).reshape(len(shape), -1)
    values = {name: axes[name][1][line] for name, line in zip(axes, lines, strict=True)}
    linear = _on_grid(design, values, lines.shape[1], design.padded(tariff.coefficients, term))

    factors = [design.factors[name] for name in axes]
    numeric = [f.expression.name for f in factors if f.levels is None and not _is_curve(f)]
    if not numeric:  # blank the combinations, such as empty cells, that the data do not determine
        outside = np.ones(len(design.kept), bool)
        for block in design.blocks:
            outside[block.start : block.stop] = not set(block.factors) <= set(axes)
        own = abs(design.null[outside]).max(axis=0, initial=0) < 1e-3
        departures = _on_grid(design, values, len(linear), design.null[:, own])
        linear[(abs(departures) > 1).any(axis=1)] = np.nan

    indexes = [index for index, _ in axes.values() if index is not None]
    index = pd.MultiIndex.from_product(indexes) if len(indexes) > 1 else (indexes or [None])[0]
    if index is None:
        index = pd.Index([" * ".join(numeric)], name="per unit of")
    if numeric:
        times = " * ".join(numeric)
        table = pd.DataFrame({"coefficient": linear}, index)
        rule = f"Add coefficient * {times}."
        if tariff.log_link:
            with np.errstate(over="ignore"):
                table["relativity"] = np.exp(linear)
            rule = f"Multiply by exp(coefficient * {times}); the relativity is that of one unit."
    else:
        column = "relativity" if tariff.log_link else "effect"
        table = pd.DataFrame({column: tariff.inverse_link(linear)}, index)
        rule = f"{'Multiply by' if tariff.log_link else 'Add'} the {column} of the line."
        if len(factors) == 1 and factors[0].levels is not None:
            table["weight"] = factors[0].weights
    rule += _learnt(factor for factor in factors if not _is_curve(factor))
    if any(factor.width > 1 and not _is_curve(factor) for factor in factors):
        rule += " Do so for each column."
    if any(map(_is_curve, factors)):
        rule += " Interpolate between lines" + (", on the log scale." if tariff.log_link else ".")
    if np.isnan(linear).any():
        rule += " A blank line cannot be priced."
    return RatingTable(table, rule)
