"""Rating tables: the base rate and one look-up table per term."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hiercred.arrays import Floats, Mask
from hiercred.columns.missing import MISSING
from hiercred.estimators.base.links import Link
from hiercred.formula.design.apart import Apart
from hiercred.formula.design.design import Design
from hiercred.formula.design.jumps import midpoints, refine
from hiercred.formula.design.smooth import SmoothVariable
from hiercred.formula.design.subdesign import FEW, Subdesign, check_lines, crossing
from hiercred.formula.design.variables import Variable
from hiercred.formula.matrices.smooth_columns import SmoothColumns
from hiercred.io.headings import distinct
from hiercred.results.predictor import Predictor
from hiercred.results.record import Record
from hiercred.results.tables import levels
from hiercred.results.tables.explain import part_names

_ACCURACY = 1e-5  # of interpolation in a curve's table, as a share of its range
_SURFACE_POINTS = 101  # along each axis
_FROM_RATE = "Start from the base rate."
_FROM_ODDS = (
    "Start from the base rate, which is the base odds. The relativities are odds ratios, so the "
    "result is the odds, and the probability is odds / (1 + odds)."
)
_HOLDS = " Beyond the table, take its nearest line."


@dataclass(frozen=True)
class RatingTable:
    table: pd.DataFrame
    rule: str  # how to apply it
    # For a fixed term's intervals: its lines × the design's columns in the term's span.
    columns: Callable[[], Floats] | None = None


def rating_tables(record: Record) -> dict[str, RatingTable]:
    predictor = record.predictor
    fixed, random = part_names(predictor)
    apply, column = (
        ("Multiply by", "relativity") if predictor.link.has_ratios else ("Add", "effect")
    )
    base = pd.DataFrame(
        {"rate": [predictor.link.effect(predictor.intercept)]}, pd.Index(["base"], name="item")
    )
    tables = {"base": RatingTable(base, _FROM_ODDS if predictor.link is Link.LOGIT else _FROM_RATE)}
    tables |= {name: fixed_table(predictor, term) for term, name in fixed.items()}
    if offsets := predictor.design.offsets:
        total = " + ".join(offsets)
        table = pd.DataFrame({"coefficient": 1.0}, pd.Index(offsets, name="offset"))
        rule = f"Multiply by exp({total})." if predictor.link.has_ratios else f"Add {total}."
        if record.complement is not None:
            rule = f"{apply} the row's own prior rate, from the column {record.complement}."
        rule += _learnt(predictor.design.variables[name] for name in offsets)
        tables["offset"] = RatingTable(table, rule)
    for position, name in enumerate(random):
        table = levels.effects_table(predictor, position)
        rule = f"{apply} the {column} of the level; skip this step if the level is not listed."
        if designs := predictor.terms[position].designs:
            rule = "Add each of the level's coefficients times its regressor (1 for Intercept)."
            if predictor.link.has_ratios:
                rule = (
                    "Multiply by each of the level's relativities to the power of its regressor (1 "
                    "for Intercept)."
                )
            rule += _learnt(
                variable for design in designs for variable in design.variables.values()
            )
            table = table.rename(columns=distinct(table.columns, {"weight"}, "slope"))
        else:
            table.columns = [column]
        table["weight"] = record.experience[position].weight
        tables[name] = RatingTable(keys_apart(table), rule)
    return tables


def keys_apart(table: pd.DataFrame) -> pd.DataFrame:
    """The table, with a mark on each key that has the name of a column or of another key."""
    names: list[str] = []
    for name in table.index.names:
        names.append(distinct([name], {*table.columns, *names}, "level")[name])
    return table.set_axis(table.index.set_names(names))


def _grid(variable: Variable) -> Floats:
    """The values of its column at which a curve is listed, from one of its bounds to the other.

    They are the whole numbers, if those are few. Otherwise they lie so close together that a
    straight line between neighbours follows each of the variable's columns.
    """
    low, high = variable.bounds
    if variable.whole and high - low < FEW:
        return np.union1d(np.arange(np.ceil(low), np.floor(high) + 1), [low, high])

    def columns_at(x: Floats) -> Floats:
        return _along(variable, x)

    def bends(points: Floats, heights: Floats, _: Floats) -> Mask:
        gaps = abs(columns_at(midpoints(points)) - midpoints(heights))
        return (gaps > _ACCURACY * np.ptp(heights, axis=0)).any(axis=1)

    points, _ = refine(columns_at, np.unique(np.linspace(low, high, 101)), bends, rounds=40)
    return _whole(points) if variable.whole else points


def _along(variable: Variable, x: Floats) -> Floats:
    """The variable's columns at these values, as if none of them were special."""
    (column,) = variable.expression.columns
    if isinstance(variable, SmoothVariable) and variable.apart.special:
        (argument,) = variable.arguments
        values = replace(argument, apart=Apart()).evaluate({column: x})[0]
        return variable.splines.at(values) @ variable.transform
    return variable.evaluate({column: x})[0]


def _whole(points: Floats) -> Floats:
    """The nearest whole numbers. The ends stay, since nothing may be priced beyond them."""
    return np.union1d(points.round().clip(points[0], points[-1]), points[[0, -1]])


def _is_curve(variable: Variable) -> bool:
    """Whether it is tabulated along its column, as a spline is, in place of coefficients."""
    return len(variable.span) > 0 and (variable.width > 1 or bool(variable.states))


def _axis(variable: Variable) -> tuple[pd.Index | None, np.ndarray]:
    """The lines that a variable adds to a table (None for a plain number), and its values."""
    name = variable.expression.name
    if variable.levels is not None:
        return variable.levels.rename(name), np.arange(len(variable.levels))
    if _is_curve(variable):
        (column,), points = variable.expression.columns, _grid(variable)
        if not variable.apart:
            return pd.Index(points, name=column), _along(variable, points)
        points = np.setdiff1d(points, variable.apart.special)
        lines = pd.Index([*points.tolist(), *variable.apart.labels], dtype=object, name=column)
        return lines, np.vstack([_along(variable, points), _cell_columns(variable)])
    if variable.apart:
        own = [name] if variable.width == 1 else range(variable.width)
        heading = "per unit of" if variable.width == 1 else f"column of {name}"
        values = np.vstack([np.eye(variable.width, variable.size), _cell_columns(variable)])
        return pd.Index([*own, MISSING], dtype=object, name=heading), values
    lines = pd.RangeIndex(variable.width, name=f"column of {name}") if variable.width > 1 else None
    return lines, np.eye(variable.width)


def _cell_columns(variable: Variable) -> Floats:
    """The variable's columns in each cell that stands apart."""
    cells = np.eye(variable.size)[variable.size - len(variable.apart) :]
    cells[:, : variable.size - len(variable.apart)] = variable.means
    return cells


def _rule_of_cells(variables: Iterable[Variable]) -> str:
    """Say which lines stand apart from the ordinary values of these numbers."""
    rule = ""
    for variable in (variable for variable in variables if variable.levels is None):
        if special := variable.apart.labels[: len(variable.apart.special)]:
            rule += (
                f" Where {' or '.join(variable.expression.columns)} is "
                f"{' or '.join(map(str, special))}, take the line of that value, which is for it "
                "alone."
            )
        if variable.apart.blanks:
            rule += (
                f" Where {' or '.join(variable.apart.blanks)} is blank, take the line {MISSING}."
            )
    return rule


def _learnt(variables: Iterable[Variable]) -> str:
    """State the centres, scales and knots that a rule depends on."""
    return "".join(f" {f.expression.name} uses {state}." for f in variables for state in f.states)


def curve_columns(design: Design) -> dict[str, Variable]:
    """The numeric columns that have a term of their own, each with one of its variables."""
    alone = [design.variables[names[0]] for names in design.terms().values() if len(names) == 1]
    return {variable.expression.columns[0]: variable for variable in alone if len(variable.span)}


def curve(design: Design, column: str, coefficients: Floats) -> tuple[Floats, Floats]:
    """A column's range, and along it the intercept plus all numeric terms of that column alone."""
    points = _grid(curve_columns(design)[column])
    variables = {
        name: variable
        for name, variable in design.variables.items()
        if variable.expression.columns == (column,) and len(variable.span)
    }
    values = {name: _along(variable, points) for name, variable in variables.items()}
    return points, Subdesign(design, variables, coefficients).at(values, len(points))[0]


def fixed_table(predictor: Predictor, term: str) -> RatingTable:
    design = predictor.design
    if term in design.shrunk:
        return _shrunk_table(predictor, term)
    if term in design.smooths and not len(design.smooths[term].span):
        return _surface_table(predictor, term)
    axes = {name: _axis(design.variables[name]) for name in design.terms()[term]}
    shape = [len(values) for _, values in axes.values()]
    check_lines(term, shape, "Simplify the term.")
    lines = crossing(shape)
    values = {name: axes[name][1][line] for name, line in zip(axes, lines.T, strict=True)}
    own = {name: design.variables[name] for name in axes}
    subdesign = Subdesign(design, own, design.padded(predictor.coefficients, term))
    linear, is_open = subdesign.at(values, len(lines))

    variables = list(own.values())
    numeric = [v.expression.name for v in variables if v.levels is None and not _is_curve(v)]
    if not numeric:
        linear[is_open] = np.nan  # such as the cells that had no rows

    indexes = [index for index, _ in axes.values() if index is not None]
    index = pd.MultiIndex.from_product(indexes) if len(indexes) > 1 else (indexes or [None])[0]
    if index is None:
        index = pd.Index([" * ".join(numeric)], name="per unit of")
    if numeric:
        times = " * ".join(numeric)
        table = pd.DataFrame({"coefficient": linear}, index)
        rule = f"Add coefficient * {times}."
        if predictor.link.has_ratios:
            with np.errstate(over="ignore"):
                table["relativity"] = np.exp(linear)
            rule = f"Multiply by exp(coefficient * {times}); the relativity is that of one unit."
    else:
        column = "relativity" if predictor.link.has_ratios else "effect"
        table = pd.DataFrame({column: predictor.link.effect(linear)}, index)
        rule = f"{'Multiply by' if predictor.link.has_ratios else 'Add'} the {column} of the line."
        if len(variables) == 1 and variables[0].levels is not None:
            table["weight"] = variables[0].weights
    rule += _learnt(variable for variable in variables if not _is_curve(variable))
    if any(variable.width > 1 and not _is_curve(variable) for variable in variables):
        rule += " Do so for each column."
    if any(map(_is_curve, variables)):
        rule += " Interpolate between lines" + (
            ", on the log scale." if predictor.link.has_ratios else "."
        )
    if term in design.smooths:
        rule += _HOLDS
    rule += _rule_of_cells(variables)
    if any(own[name].apart for name in numeric):
        rule += " On that line the number counts as 1."
    if np.isnan(linear).any():
        rule += " A blank line cannot be priced."
    parts = [subterm for subterm in design.subterms if subterm.term == term]
    return RatingTable(
        keys_apart(table), rule, lambda: np.hstack([p.build(values, len(lines)) for p in parts])
    )


def _shrunk_table(predictor: Predictor, term: str) -> RatingTable:
    """A line for each cell, under its levels or bands."""
    design = predictor.design
    variable, labels = design.shrunk[term], [axis.labels for axis in design.shrunk[term].axes]
    cells = np.arange(len(variable.weights))
    subdesign = Subdesign.of(design, predictor.coefficients, [term])
    linear, _ = subdesign.at({term: variable.columns_of_cells(cells)}, len(cells))
    table = pd.DataFrame(
        {"relativity": predictor.link.effect(linear), "weight": variable.weights},
        pd.MultiIndex.from_product(labels) if len(labels) > 1 else labels[0],
    )
    rule = "Multiply by the relativity of the line."
    if any(axis.cuts is not None for axis in variable.axes):
        rule += " A band includes its lower edge."
    if any(axis.cuts is None for axis in variable.axes):
        rule += " Skip this step if the level is not listed."
    rule += _rule_of_cells(variable.arguments) + _learnt(variable.arguments)
    return RatingTable(keys_apart(table), rule, lambda: variable.root)


def _surface_table(predictor: Predictor, term: str) -> RatingTable:
    """A smooth of several columns, on a grid of its one or two arguments."""
    design = predictor.design
    smooth = design.smooths[term]
    even = [np.unique(np.linspace(*ends, _SURFACE_POINTS)) for ends in smooth.ranges]
    axes = smooth.states[0]["axes"]
    steps = [_whole(x) if axis.get("whole") else x for x, axis in zip(even, axes, strict=True)]
    grid = pd.MultiIndex.from_product(steps, names=[a.name for a in smooth.call.arguments])
    columns = SmoothColumns(
        splines=smooth.splines,
        points=grid.to_frame().to_numpy(),
        index=None,
        transform=smooth.transform,
    )
    coefficients = design.padded(predictor.coefficients)[design.span(term)]
    linear = columns.dot(coefficients)
    if cells := smooth.apart.labels:
        linear = np.append(linear, coefficients[-len(cells) :])
        keys = [
            pd.Index([*grid.get_level_values(j), *cells], dtype=object) for j in range(grid.nlevels)
        ]
        grid = pd.MultiIndex.from_arrays(keys, names=grid.names)
    table = pd.DataFrame(
        {"relativity": predictor.link.effect(linear)},
        grid if grid.nlevels > 1 else grid.get_level_values(0),
    )
    rule = "Multiply by the relativity of the line. Interpolate along each key, on the log scale."
    learnt = "".join(
        f" {argument.name} uses {state}."
        for argument, axis in zip(smooth.call.arguments, axes, strict=True)
        for state in axis["states"]
    )
    rule += _HOLDS + _rule_of_cells([smooth]) + learnt
    on_grid, of_cells = np.arange(len(columns.points)), _cell_columns(smooth)
    return RatingTable(
        keys_apart(table), rule, lambda: np.vstack([columns.take(on_grid), of_cells])
    )
