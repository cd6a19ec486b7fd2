"""The shape in which every fit ends: a link, fixed coefficients and a table of effects per term."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask
from hiercred.columns.keys import combine, locate
from hiercred.columns.labels import Coded, blank_place, encode, is_of_kinds, kinds, match
from hiercred.errors import DataError, HiercredError, nearest, preview, warn
from hiercred.estimators.base.links import Link
from hiercred.formula.design.apart import unseen_blanks
from hiercred.formula.design.design import Design, OnFlaw
from hiercred.formula.design.variables import Flaw
from hiercred.formula.expressions.patterns import (
    Patterns,
    is_missing,
    read_covariate,
    with_blank_level,
)
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.formula.syntax.parse import Formula
from hiercred.portfolio.table import describe_rows, open_source, require_rows, to_pandas
from hiercred.results import doubts


@dataclass(frozen=True, kw_only=True)
class Effects:
    """One random term's effects, on the link scale."""

    grouping: tuple[str, ...]
    keys: Codes  # levels × grouping columns: positions among each column's labels
    values: Floats  # levels × coefficients
    designs: tuple[Design, ...]  # of the coefficients; empty for a lone intercept

    @property
    def name(self) -> str:
        return ":".join(self.grouping)

    @property
    def columns(self) -> list[str]:
        return [name for design in self.designs for name in design.names] or ["Intercept"]


@dataclass(frozen=True, kw_only=True)
class Located:
    """Rows as a predictor sees them."""

    patterns: Patterns
    matrix: DesignMatrix
    offset: Floats
    group: Codes
    terms: list[Effects]
    levels: list[Codes]  # per term, each group's level; -1 for an unseen one
    slopes: list[Floats | None]  # per term, its design on the patterns
    on_flaw: OnFlaw
    new_labels: tuple[object, ...] = ()  # the first few that the fit has not seen

    @classmethod
    def of(
        cls,
        design: Design,
        patterns: Patterns,
        group: Codes,
        terms: list[Effects],
        levels: list[Codes],
        on_flaw: OnFlaw,
    ) -> Located:
        def slopes(term: Effects) -> Floats | None:
            blocks = [d.evaluate(patterns, on_flaw)[0].select(d.kept) for d in term.designs]
            every = np.arange(len(patterns) if blocks else 0)
            return np.hstack([block.take(every) for block in blocks]) if blocks else None

        matrix, offset = design.evaluate(patterns, on_flaw)
        return cls(
            patterns=patterns,
            matrix=matrix,
            offset=offset,
            group=group,
            terms=terms,
            levels=levels,
            slopes=list(map(slopes, terms)),
            on_flaw=on_flaw,
        )

    def unseen(self, position: int) -> Mask:
        return (self.levels[position] < 0)[self.group]

    def contribution(self, position: int) -> Floats:
        """A term's share of each row's linear predictor; zero where its level is unseen."""
        effects, slopes = self.of_groups(position), self.slopes[position]
        if slopes is None:
            return effects[:, 0][self.group]
        return np.einsum("ij,ij->i", effects[self.group], self.patterns.to_rows(slopes))

    def of_groups(self, position: int) -> Floats:
        level = self.levels[position]
        return np.where(level[:, None] < 0, 0.0, self.terms[position].values[level])


def under_pricing(rows: Located, covariances: Mapping[str, Floats]) -> str:
    """Say how far these rows' new groups are priced below the mean, if that matters."""
    variances = np.zeros(len(rows.group))
    for position, (term, slopes) in enumerate(zip(rows.terms, rows.slopes, strict=True)):
        own = covariances[term.name]
        if slopes is not None:
            own = rows.patterns.to_rows(np.einsum("ij,ij->i", slopes @ own, slopes))
        variances += own.ravel() * rows.unseen(position)
    return doubts.median_shortfall(variances)


@dataclass(frozen=True, kw_only=True)
class Predictor:
    formula: Formula
    link: Link
    design: Design
    coefficients: Floats
    labels: dict[str, pd.Index]
    terms: tuple[Effects, ...]
    base_shift: float = 0.0  # on the link scale: in every price, but not in the coefficients

    @property
    def intercept(self) -> float:
        """The base rate on the link scale."""
        return self.base_shift + (float(self.coefficients[0]) if self.design.has_intercept else 0.0)

    @property
    def blanks(self) -> set[str]:
        """The columns in which the fit saw a blank, and so can price one."""
        designs = [self.design, *(design for term in self.terms for design in term.designs)]
        groups = {name for name, labels in self.labels.items() if blank_place(labels) >= 0}
        return groups.union(*(design.blanks for design in designs))

    def position(self, term: str) -> int:
        names = [effects.name for effects in self.terms]
        if not names:
            raise HiercredError(f"The fit has no random term, so it has no {term!r}.")
        if term not in names:
            raise HiercredError(
                f"The fit has no term {term!r}. Its terms are {preview(names, 10)}."
                + nearest(term, names)
            )
        return names.index(term)

    def index(self, effects: Effects) -> pd.Index:
        """A term's levels under the user's labels."""
        levels = [self.labels[name] for name in effects.grouping]
        if len(levels) == 1:
            return levels[0].take(effects.keys[:, 0]).rename(effects.grouping[0])
        return pd.MultiIndex(levels, effects.keys.T.copy(), names=effects.grouping)

    def read(
        self, data: Any, terms: Iterable[str] | None, purpose: str
    ) -> tuple[pd.DataFrame, list[Effects]]:
        """The data in memory, and the random terms to use."""
        names = [terms] if isinstance(terms, str) else terms
        chosen = list(self.terms)
        if names is not None:
            chosen = [self.terms[position] for position in sorted(set(map(self.position, names)))]
        covariates, grouping = self._columns(chosen)
        source = open_source(data)
        try:
            require_rows(source, purpose)
        except DataError as error:
            remedy = "Or price it in its engine: make a Tariff.from_fits, and call Tariff.price."
            raise DataError(f"{error} {remedy}") from None
        return to_pandas(source, [*covariates, *grouping]), chosen

    def _columns(self, terms: list[Effects]) -> tuple[list[str], list[str]]:
        designs = [self.design, *(design for term in terms for design in term.designs)]
        covariates = dict.fromkeys(name for design in designs for name in design.columns)
        return list(covariates), list(dict.fromkeys(name for t in terms for name in t.grouping))

    def locate(
        self, frame: pd.DataFrame, terms: list[Effects], on_flaw: OnFlaw | None = None
    ) -> Located:
        """Code the rows and look them up. Rows that cannot be priced are refused, or reported."""

        def refuse(flaw: Flaw) -> None:
            where = describe_rows(frame.index, flaw.where)
            raise DataError(f"{flaw.problem} in {where}. {flaw.remedy}")

        names, grouping = self._columns(terms)
        covariates = {name: read_covariate(frame[name], name) for name in names}
        labels = {name: encode(frame[name], name) for name in grouping}
        for name, column in {**covariates, **labels}.items():
            if (gaps := is_missing(column)).any() and name not in self.blanks:
                refuse(unseen_blanks(name, gaps))
        covariates = {name: with_blank_level(column) for name, column in covariates.items()}
        labels = {name: column.with_blank_level() for name, column in labels.items()}

        patterns = Patterns.of(covariates, len(frame))
        group, parts = combine([(c.codes, len(c.labels)) for c in labels.values()], len(frame))
        codes = {
            name: match(Coded(parts[:, j], column.labels), self.labels[name], name)
            for j, (name, column) in enumerate(labels.items())
        }
        levels = [locate(np.column_stack([codes[f] for f in t.grouping]), t.keys) for t in terms]
        rows = Located.of(self.design, patterns, group, terms, levels, on_flaw or refuse)
        new = [
            label
            for j, (name, column) in enumerate(labels.items())
            for label in column.labels[pd.unique(parts[codes[name] < 0, j])[:6]]
        ]
        return replace(rows, new_labels=tuple(new))

    def price(self, rows: Located) -> Floats:
        """The one computation of premiums, for fitted values and predictions alike."""
        linear = rows.matrix.dot(self.design.padded(self.coefficients))
        linear += rows.offset
        linear += self.base_shift
        linear = rows.patterns.to_rows(linear)
        plain = [k for k, slopes in enumerate(rows.slopes) if slopes is None]
        if plain:
            linear += np.sum([rows.of_groups(k)[:, 0] for k in plain], axis=0)[rows.group]
        for position in range(len(rows.terms)):
            if position not in plain:
                linear += rows.contribution(position)
        if self.link is not Link.LOG:
            return self.link.price(linear)
        if len(linear) and max(linear.max(), -linear.min()) > 700:
            remedy = "A covariate lies far outside the fitted data: check its unit."
            rows.on_flaw(Flaw(abs(linear) > 700, "The price overflows or vanishes", remedy))
        return np.exp(np.minimum(linear, 700, out=linear), out=linear)

    def check_unseen(
        self,
        rows: Located,
        index: pd.Index,
        unseen: str,
        covariances: Mapping[str, Floats] | None = None,
    ) -> None:
        """Warn once of the rows with unseen levels, or refuse them. Warn of far values too.

        ``covariances`` are the terms', for a fit that gives such rows the median premium.
        """
        if (far := doubts.far_values(self.design, rows.patterns, index)) is not None:
            warn(far)
        new = {
            t.name: rows.unseen(k)
            for k, t in enumerate(rows.terms)
            if rows.levels[k].min(initial=0) < 0
        }
        has_new_groups = bool(new)
        in_tables = self.unseen_in_tables(rows)
        if not (new := new | in_tables):
            return
        where = describe_rows(index, np.logical_or.reduce(list(new.values())))
        what = "groups" if has_new_groups else "levels"
        message = f"The fit has not seen the {what} of {where}, in {preview(new)}."
        labels = [*rows.new_labels, *doubts.new_labels(self.design, rows.patterns, list(in_tables))]
        if labels:
            message += f" The new labels are {preview(dict.fromkeys(labels))}."
        if unseen == "raise":
            raise DataError(f'{message} With unseen="parent" they get their parent\'s premium.')
        if has_new_groups:
            is_nested = any(len(t.grouping) > 1 for t in rows.terms if t.name in new)
            taken = "the premium of their parent" if is_nested else "the collective premium"
            message += f" They get {taken}, with their own covariates."
        if in_tables:
            message += " A shrunk table gives a new level the relativity 1."
        warn(message + (under_pricing(rows, covariances) if covariances else ""))

    def unseen_in_tables(self, rows: Located) -> dict[str, Mask]:
        """The shrunk tables that have not seen the level of some rows, each with those rows."""
        by_pattern = doubts.unseen_in_tables(self.design, rows.matrix).items()
        return {name: rows.patterns.to_rows(is_new) for name, is_new in by_pattern if is_new.any()}

    def price_what_can_be(self, frame: pd.DataFrame) -> Floats:
        """Premiums, with NaN for each row that `locate` would refuse."""
        terms = list(self.terms)
        held = {name: kinds(labels) for name, labels in self.labels.items()}
        for design in (self.design, *(design for term in terms for design in term.designs)):
            held |= {name: set(k) for f in design.variables.values() for name, k in f.kinds.items()}
        sound, blanks = [], self.blanks
        for name, kind in held.items():
            column = encode(frame[name], name)
            sound.append(is_of_kinds(column, kind) | (column.blanks() & (name in blanks)))
        complete = np.flatnonzero(np.logical_and.reduce([np.ones(len(frame), bool), *sound]))
        flaws: list[Flaw] = []
        prices = np.full(len(frame), np.nan)
        prices[complete] = self.price(self.locate(frame.iloc[complete], terms, flaws.append))
        for flaw in flaws:
            prices[complete[flaw.where]] = np.nan
        return prices

    def shifted(self, shift: float) -> Predictor:
        coefficients = self.coefficients.copy()
        coefficients[0] += shift
        return replace(self, coefficients=coefficients)
