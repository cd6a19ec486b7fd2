"""The fits that a tariff multiplies, and their terms sorted into tables by their columns."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hiercred.arrays import Floats
from hiercred.columns.keys import locate
from hiercred.columns.labels import Coded, match
from hiercred.errors import FormulaError, HiercredError
from hiercred.estimators.base.links import Link
from hiercred.formula.design.subdesign import Subdesign
from hiercred.formula.design.variables import Variable
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.patterns import Column, take
from hiercred.formula.expressions.syntax_tree import read_tree
from hiercred.formula.syntax.parse import columns_of
from hiercred.results.fit import Fit, record_of
from hiercred.results.predictor import Effects, Predictor
from hiercred.tariff.building.domains import Domains, Range
from hiercred.tariff.keys import Labels

_LONE_PART = "fit"


def read_parts(parts: Any) -> dict[str, Fit]:
    named = {_LONE_PART: parts} if isinstance(parts, Fit) else parts
    if not isinstance(named, Mapping) or not named:
        raise HiercredError(
            'parts must be a Fit, or a mapping such as {"frequency": fit, "severity": other}, not '
            f"{'an empty one' if named == {} else f'a {type(parts).__name__}'}."
        )
    for name, fit in named.items():
        if not isinstance(fit, Fit):
            raise HiercredError(f"The part {name!r} is a {type(fit).__name__}, not a hiercred Fit.")
        predictor = record_of(fit).predictor
        if predictor.link is Link.LOGIT:
            raise HiercredError(
                f'The part {name!r}, {fit.model}({fit.formula!r}), has family="binomial". Its '
                "effects multiply the odds, and a tariff's multiply the premium. Use its predict "
                "and rating_tables, or fit a rare event as a frequency, with power=1."
            )
        if not predictor.link.has_ratios:
            raise HiercredError(
                f"The part {name!r}, {fit.model}({fit.formula!r}), is additive, and a tariff "
                'multiplies. Fit it with glm, glmc, glmm or hierarchical(kind="multiplicative").'
            )
        for term in predictor.terms:
            if term.designs:
                raise HiercredError(
                    f"The part {name!r} has the random slopes of {term.name}, which no table can "
                    "hold. Price with its predict, or write the slope as a table, as in "
                    f"shrink({term.grouping[-1]}, x), and fit again."
                )
        for offset in predictor.design.offsets:
            if not _is_log_of_column(predictor.design.variables[offset].expression):
                raise FormulaError(
                    f"The part {name!r} has offset({offset}), which no table can hold. A tariff "
                    "takes only offset(log(column)), as a multiplier: compute such a column, and "
                    "fit again."
                )
    return {str(name): fit for name, fit in named.items()}


def _is_log_of_column(expression: Expression) -> bool:
    code = ast.unparse(read_tree(expression.code)).removeprefix("np.")
    return code == f"log(Q({expression.columns[0]!r}))"


def multiplier_columns(predictor: Predictor) -> list[str]:
    design = predictor.design
    return [design.variables[offset].expression.columns[0] for offset in design.offsets]


@dataclass(frozen=True)
class RandomPiece:
    """A random term of one part."""

    part: str
    effects: Effects
    labels: dict[str, Any]  # of the fit's grouping columns

    def __call__(self, columns: Mapping[str, Any]) -> Floats:
        """The log relativities; zero for a level that the fit has not seen."""
        codes = [
            match(columns[name].with_blank_level(), self.labels[name], name)
            for name in self.effects.grouping
        ]
        level = locate(np.column_stack(codes), self.effects.keys)
        return np.where(level < 0, 0.0, self.effects.values[level, 0])


@dataclass(frozen=True)
class Margin:
    """An interaction along one column, with the others held. It moves from one table to another."""

    terms: Subdesign
    part: str
    held: dict[str, Column]  # one value of each other column
    sign: int  # 1 in the table that takes it, and -1 in the interaction's own

    def __call__(self, columns: Mapping[str, Column], size: int) -> Floats:
        held = {name: take(value, np.zeros(size, int)) for name, value in self.held.items()}
        return self.sign * np.nan_to_num(self.terms({**columns, **held}, size))


@dataclass(frozen=True)
class Bundle:
    """The terms of all parts that go into one table.

    Each is evaluated in its own fit, since the same text may have learnt other knots in another.
    """

    columns: tuple[str, ...]
    fixed: dict[str, Subdesign] = field(default_factory=dict)  # by part
    random: list[RandomPiece] = field(default_factory=list)
    margins: tuple[Margin, ...] = ()
    is_shrunk: bool = False

    @property
    def parts(self) -> list[str]:
        others = [piece.part for piece in self.random] + [margin.part for margin in self.margins]
        return list(dict.fromkeys([*self.fixed, *others]))

    @property
    def variables(self) -> list[Variable]:
        pieces = [*self.fixed.values(), *(margin.terms for margin in self.margins)]
        return [variable for piece in pieces for variable in piece.variables.values()]

    def logs(self, columns: Mapping[str, Column]) -> Floats:
        """Points × parts: the log relativities, with NaN where a fit has no price."""
        first = columns[self.columns[0]]
        size = len(first.codes if isinstance(first, Coded) else first)
        logs = np.zeros((size, len(self.parts)))
        for position, terms in enumerate(self.fixed.values()):
            logs[:, position] = terms(columns, size)
        for piece in self.random:
            logs[:, self.parts.index(piece.part)] += piece(columns)
        for margin in self.margins:
            logs[:, self.parts.index(margin.part)] += margin(columns, size)
        logs[abs(logs) > 700] = np.nan  # as in predict, since it would overflow
        return logs


def bundle_fixed_terms(predictors: Mapping[str, Predictor]) -> list[Bundle]:
    """A bundle for each set of columns.

    Shrunk tables have bundles of their own, so that they keep their few exact lines and their
    default. Two share one only if they read each column alike, by its levels or by bands.
    """
    bundles: dict[frozenset[object], Bundle] = {}
    for part, predictor in predictors.items():
        design = predictor.design
        terms: dict[frozenset[object], list[str]] = {}
        for term, names in design.terms().items():
            columns = tuple(columns_of(design.variables[name].expression for name in names))
            key: frozenset[object] = frozenset(columns)
            if term in design.shrunk:
                axes = design.shrunk[term].axes
                key = frozenset((a.variable.expression.columns, a.cuts is None) for a in axes)
            bundles.setdefault(key, Bundle(columns, is_shrunk=term in design.shrunk))
            terms.setdefault(key, []).append(term)
        for key, own in terms.items():
            bundles[key].fixed[part] = Subdesign.of(design, predictor.coefficients, own)
    return list(bundles.values())


def centred(bundles: list[Bundle], large: Collection[int], domains: Domains) -> list[Bundle]:
    """Move the main effects out of the large interactions, into the tables of single numbers.

    Most of a product such as ``log(value):age`` is a slope in each column. What remains is much
    flatter, and needs far fewer bands. The tables still multiply to the same premiums.
    """
    bundles = list(bundles)
    alone = {b.columns[0]: place for place, b in enumerate(bundles) if len(b.columns) == 1}
    for place in large:
        source = bundles[place]
        for column in source.columns:
            if (
                len(source.columns) == 1
                or column not in alone
                or isinstance(domains[column], Labels)
            ):
                continue
            held = {other: _typical(domains[other]) for other in source.columns if other != column}
            for target, sign in ((alone[column], 1), (place, -1)):
                moved = [Margin(terms, part, held, sign) for part, terms in source.fixed.items()]
                bundles[target] = replace(
                    bundles[target], margins=(*bundles[target].margins, *moved)
                )
    return bundles


def _typical(domain: Labels | Range) -> Column:
    if isinstance(domain, Labels):
        return Coded(np.zeros(1, int), domain.labels)
    return np.array([domain.middle])


def join_random_terms(
    fixed: list[Bundle], predictors: Mapping[str, Predictor], banded: set[str]
) -> list[Bundle]:
    """Add each random term to the bundle that has its labels. Return new bundles for the rest."""
    own = []
    by_labels = {frozenset(b.columns): b for b in fixed if banded.isdisjoint(b.columns)}
    for part, predictor in predictors.items():
        for effects in predictor.terms:
            key = frozenset(effects.grouping)
            if key not in by_labels:
                by_labels[key] = Bundle(effects.grouping)
                own.append(by_labels[key])
            by_labels[key].random.append(RandomPiece(part, effects, predictor.labels))
    return own
