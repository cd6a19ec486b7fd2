"""What every test of a term starts from, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiercred.arrays import Codes, Floats, Mask, map_levels, sum_by
from hiercred.errors import HiercredError, held_back
from hiercred.estimators.base.dispersion import pearson
from hiercred.estimators.lmm.variance_score import NullModel, RandomColumns
from hiercred.results.record import Record
from hiercred.results.sample import Sample


@dataclass(frozen=True, kw_only=True)
class TermTest:
    df: float
    statistic: float
    pvalue: float
    test: str


ALIASED = TermTest(df=0, statistic=np.nan, pvalue=np.nan, test="none: the term is aliased")


class FittedRows:
    """The rows with what the fit makes of them, on the scale of the link."""

    def __init__(self, record: Record, sample: Sample) -> None:
        self.record, predictor = record, record.predictor
        self.response = record.capped(sample.frame, sample.response, sample.weights)
        self.located = predictor.locate(sample.frame, list(predictor.terms))
        with held_back():  # these are the fit's own rows, however far out some of them lie
            predictor.check_unseen(self.located, sample.frame.index, "raise")
        self.design = self.located.matrix.select(predictor.design.kept)
        self.pattern = self.located.patterns.of_rows()
        charged = predictor.price(self.located)
        self.premiums = record.move(charged, -record.balance_shift)
        self.weights = record.reduced(sample.weights, charged)
        self.levels = [level[self.located.group] for level in self.located.levels]
        self.effects = [self.located.contribution(k) for k in range(len(self.levels))]
        edf = record.statistics.column_edf
        self.column_edf = np.ones(self.design.shape[1]) if edf is None else edf
        used = self.column_edf.sum() + sum(estimate.edf or 0.0 for estimate in record.estimates)
        self.freedom = max(float(record.nobs - used), 1.0)
        self.dispersion = pearson(self._squares(), record.nobs, float(used))
        self._last_model: tuple[dict[int, float], NullModel] | None = None

    def working(self, premiums: Floats) -> tuple[Floats, Floats]:
        """The working residuals and weights at these premiums, for a dispersion of 1."""
        record = self.record
        return record.residuals(self.response, premiums), record.information(self.weights, premiums)

    def _squares(self) -> float:
        residuals, weights = self.working(self.premiums)
        squares = float(weights @ residuals**2)
        # Residuals below this are what rounding, or the end of an iteration, has left.
        trace = 1e-8 if self.record.predictor.link.has_ratios else 1e-14 * abs(self.premiums).max()
        if not squares > trace**2 * weights.sum():
            raise HiercredError("The fit explains the response exactly, so no term can be tested.")
        return squares

    def columns_of(self, term: str) -> Mask:
        design = self.record.predictor.design
        return (design.padded(np.ones(self.design.shape[1]), term) != 0)[design.kept]

    def taken_over(self, term: str) -> Floats:
        """The directions among a term's coefficients that the other terms' aliased columns span.

        Without the term, those columns would come back and fit the same.
        """
        design, own = self.record.predictor.design, self.columns_of(term)
        is_of_others = np.ones(len(design.kept), bool)
        is_of_others[design.span(term)] = False
        null = design.null[np.ix_(design.kept, is_of_others[~design.kept])]
        if not null.any():
            return np.zeros((own.sum(), 0))
        # Each column counts by its size, so that the units of a covariate do not decide the rank.
        sizes = np.sqrt(self.design.gram(np.ones(self.design.shape[0])).diagonal())[:, None]
        null = null * sizes / np.maximum(abs(null * sizes).max(axis=0), 1e-300)
        directions, lengths, _ = np.linalg.svd(null[own], full_matrices=False)
        return directions[:, lengths > 1e-7] / sizes[own]

    @cached_property
    def ridge(self) -> Floats:
        """Each coefficient's prior precision. A shrunk table's follows from its edf and errors."""
        tables, ridge = self.record.predictor.design.shrunk, np.zeros(self.design.shape[1])
        if not tables:
            return ridge
        weights = sum_by(self.pattern, self.working(self.premiums)[1], self.design.shape[0])
        information = self.design.gram(weights).diagonal() / self.dispersion
        for own in filter(np.any, map(self.columns_of, tables)):
            variances = self.record.statistics.covariance.diagonal()[own].sum()
            precision = (1 - self.column_edf[own]).sum() / max(variances, 1e-300)
            # Beyond these bounds nothing changes but that the equations lose their digits.
            ridge[own] = np.clip(precision, *information[own].sum() * np.array([1e-8, 100]))
        return ridge

    def null_model(self, weights: Floats, random: dict[int, float]) -> NullModel:
        """The linear model with these working weights, the fixed part and these random terms.

        Each term comes with what is added to its variance. The last model is kept, since at power
        2 the weights are the same for every table.
        """
        weights, last = weights / self.dispersion, self._last_model
        if last is None or last[0] != random or not np.array_equal(last[1].weights, weights):
            terms = [self.random_columns(*term) for term in random.items()]
            model = NullModel(self.design, self.pattern, weights, terms, self.ridge)
            last = self._last_model = random, model
        return last[1]

    def shrunk_effects(self, random_terms: list[int]) -> Floats:
        """What the shrunk tables and these random terms add to each row."""
        tables = self.design.dot(self.record.predictor.coefficients * (self.ridge > 0))
        return tables[self.pattern] + sum(self.effects[k] for k in random_terms)

    def between(self, term: str, level: Codes) -> bool:
        """Whether a fixed term is constant within each of these levels."""
        columns = self.columns_of(term)
        mixture = self.design.dot(np.sin(np.arange(len(columns)) + 1.0) * columns)[self.pattern]
        one_row = map_levels(level, np.arange(len(level)), int(level.max()) + 1)
        return bool(np.allclose(mixture, mixture[one_row][level], rtol=1e-12, atol=0))

    def between_freedom(self, term: str) -> float | None:
        """The degrees of freedom left, if the term varies only between a random term's levels."""
        predictor, spare = self.record.predictor, []
        for effects, level in zip(predictor.terms, self.levels, strict=True):
            has_slope = any(term in design.terms() for design in effects.designs)
            if has_slope or self.between(term, level):
                others = [other for other in predictor.design.terms() if self.between(other, level)]
                used = sum(self.column_edf[self.columns_of(other)].sum() for other in others)
                spare.append(len(effects.keys) - 1 - used)
        return max(min(spare), 1.0) if spare else None

    def slopes(self, position: int) -> Floats:
        slopes = self.located.slopes[position]
        return np.ones((len(self.pattern), 1)) if slopes is None else slopes[self.pattern]

    def random_columns(self, position: int, added: float) -> RandomColumns:
        """A term's columns times the root of its covariance, with ``added`` on its variance."""
        estimate = self.record.estimates[position]
        variance = max(estimate.raw_variance, 0.0)
        if self.record.predictor.link.has_ratios:
            variance = np.log1p(estimate.relative_variance or 0.0) + added
        covariance = np.array([[variance]]) if estimate.covariance is None else estimate.covariance
        values, vectors = np.linalg.eigh(covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 0]
        return RandomColumns(self.levels[position], self.slopes(position) @ root)
