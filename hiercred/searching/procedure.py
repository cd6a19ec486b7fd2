"""The steps of a search, in their order. docs/methods.md lists each threshold with its reason."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiercred.errors import HiercredError, Note, preview
from hiercred.estimators.glm.evidence import RowResiduals
from hiercred.estimators.glm.own_risk import OwnRisk, estimate_own_risk
from hiercred.formula.design.smooth import TAIL
from hiercred.formula.syntax.parse import Formula, parse
from hiercred.models.common.term_checks import StiffCurve
from hiercred.models.log_link.glm import fit_glm
from hiercred.models.log_link.glmc import fit_cross_validated
from hiercred.models.log_link.shared import settle_cap
from hiercred.models.main_effects.banded import fit_banded
from hiercred.models.main_effects.columns import ColumnValues, columns_in
from hiercred.models.main_effects.support import Verdicts, weigh_columns
from hiercred.portfolio.large_claims import is_severity, rows_are_sums
from hiercred.portfolio.read import Checked, Portfolio, check, portfolio_of, with_more_terms
from hiercred.results.fit import Fit
from hiercred.searching import special
from hiercred.searching.axes import small_groupings
from hiercred.searching.offer import Offer, refuse_too_many
from hiercred.searching.repeats import MOST_PER_ROW, Repeats
from hiercred.searching.rounds import Added, GrowingModel
from hiercred.searching.starting import about_curves, formula_with, is_curve, starting_terms

_LEAST_EDF = 0.5  # of an added term. One that only echoed another has next to none beside it
_FINAL_FITS = 4
# Unsupported columns that move the log prices by this much, as a root mean square, get a warning.
_MUCH = 0.1
# With so few claims such columns are left out, if they move the log prices by this much.
_FEW_CLAIMS, _WILD = 2 * TAIL, 0.25
_BEYOND_DOUBT = 100  # a term's χ², from which its support needs no test


@dataclass(frozen=True, kw_only=True)
class Wishes:
    power: float | None  # None to estimate it
    theta: float | str | None
    folds: str | None
    may_interact: Collection[str] | None  # None for all columns


@dataclass(frozen=True, kw_only=True)
class Found:
    fit: Fit
    added: list[Added]
    unsupported: dict[str, float]  # the columns that were weighed and left out, with their evidence
    notes: list[Note]


@dataclass(frozen=True, kw_only=True)
class _Grown:
    columns: list[ColumnValues]
    unsupported: dict[str, float]
    model: GrowingModel


class Procedure:
    def __init__(self, offer: Offer, wishes: Wishes, tick: Callable[[], object]) -> None:
        self.offer, self.wishes, self.tick = offer, wishes, tick
        self.repeats: Repeats | None = None  # once the rows have shown that they repeat policies
        self._last: tuple[list[ColumnValues], GrowingModel] | None = None
        # 1. Cap the large claims, by row if one cap would misprice a class.
        self.formula = self._formula(offer.columns)
        self.checked = settle_cap(offer.checked, self.formula, offer.reading, wishes.power)
        self._check_wishes()
        # 2. Set the special values of each number apart.
        self.columns = self._with_special_values()

    def run(self) -> Found:
        # 3 to 5. Choose the columns, allow for rows of very unequal size, and add the pairs.
        grown = self._grow(self.offer.optional)
        # 6. If the residuals show repeated policies, do that again on their evidence.
        if (repeats := self._repeats_in(grown.model)) is not None:
            self.repeats, self._last = repeats, None
            grown = self._grow(self.offer.optional)
        # 7. Fit the formula exactly, as glm or glmc would.
        found, portfolio = self._fit(grown)
        # 8. See whether columns that stayed without support move the prices.
        idle, move = self._unsupported_move(grown, found, portfolio)
        if move > _WILD and self._has_few_claims:
            found, _ = self._fit(self._grow(frozenset(c.name for c in self.columns)))
            found.notes.append(_too_few_claims(list(found.unsupported), self.offer.has_claim.sum()))
        elif move > _MUCH:
            found.notes.append(_moved_by_chance(idle, move))
        if self.repeats is not None:
            found.notes.append(self.repeats.note())
        return found

    def _formula(self, columns: Sequence[ColumnValues]) -> Formula:
        terms = starting_terms(self.offer, columns, self.wishes.power)
        return parse(formula_with(self.offer, terms), self.offer.names)

    def _check_wishes(self) -> None:
        if self.wishes.folds is not None and not self.formula.random:
            raise HiercredError(
                "folds= is for the constants of random terms, but the formula has none."
            )
        if self.offer.formula.random:
            _refuse_theta(self.wishes.theta, self.offer.formula)

    @cached_property
    def _all_columns(self) -> list[ColumnValues]:
        """The bare columns, and those of the user's own terms."""
        checked, bare = self.checked, {column.name for column in self.offer.columns}
        coded = {**checked.labels, **checked.covariates}
        others = columns_in(self._formula([]), coded, checked.sums.weight)
        return [*self.offer.columns, *(c for c in others if c.count > 1 and c.name not in bare)]

    @cached_property
    def _equal_rows(self) -> Repeats | None:
        return Repeats.among(self._all_columns, len(self.offer.has_claim))

    def _with_special_values(self) -> list[ColumnValues]:
        crowded = {column.name: special.candidates(column) for column in self.offer.columns}
        if not any(values.any() for values in crowded.values()):
            return self.offer.columns
        sums, power = self.checked.sums, self.wishes.power
        power = 1.5 if power is None else power
        rough = fit_banded(self._all_columns, sums.mean, sums.weight, power)
        own_risk = estimate_own_risk(rough.actual, rough.expected, 1.0)
        kept = 1.0 if own_risk is None else own_risk.kept(rough.expected)
        residuals = RowResiduals.of_rows(kept * rough.actual, kept * rough.expected, 1.0)

        def marked(column: ColumnValues, residuals: RowResiduals) -> ColumnValues:
            own = crowded[column.name], residuals, rough.relativities[column.name], power
            return special.with_special_values(column, *own) if own[0].any() else column

        columns = [marked(column, residuals) for column in self.offer.columns]
        if any(c.special for c in columns) and (repeats := self._equal_rows) is not None:
            columns = [marked(column, repeats.pooled(residuals)) for column in self.offer.columns]
        return columns

    def _model_with(self, columns: list[ColumnValues]) -> GrowingModel:
        """A rough fit of the user's terms and of these columns' starting terms."""
        own_risk: OwnRisk | None = None
        if self._last is not None:
            if self._last[0] == columns and not self._last[1].added:
                return self._last[1]
            own_risk = self._last[1].own_risk
        formula, offer, wishes = self._formula(columns), self.offer, self.wishes
        small = small_groupings({name: self.checked.labels[name] for name in formula.grouping})
        portfolio = portfolio_of(formula, self.checked, offer.reading, offer.extra, list(small))
        theta = None if formula.random else wishes.theta
        model = GrowingModel(portfolio, wishes.power, wishes.folds, theta, own_risk, self.repeats)
        self._last = columns, model
        self.tick()
        return model

    def _weigh(self, optional: Collection[str]) -> Verdicts:
        def residuals_with(entered: list[ColumnValues]) -> RowResiduals:
            present = [c for c in self.columns if c in entered or c.name not in optional]
            return self._model_with(present).residuals()

        return weigh_columns([c for c in self.columns if c.name in optional], residuals_with)

    def _grow(self, optional: Collection[str]) -> _Grown:
        verdicts = self._weigh(optional)
        columns = [c for c in self.columns if c in verdicts.supported or c.name not in optional]
        formula = self._formula(columns)
        whose = "the data support" if optional else "the formula has"
        refuse_too_many(len({*formula.covariates, *formula.grouping}), whose)
        _refuse_theta(self.wishes.theta, formula)
        model = self._model_with(columns)
        model.run(self.wishes.may_interact, self.offer.shaped, self.tick)
        unsupported = {c.name: verdicts.evidence[c.name] for c in self.columns if c not in columns}
        return _Grown(columns=columns, unsupported=unsupported, model=model)

    def _repeats_in(self, model: GrowingModel) -> Repeats | None:
        if model.portfolio.patterns.lines >= MOST_PER_ROW * len(self.offer.has_claim):
            return None
        repeats = self._equal_rows
        return repeats if repeats and repeats.share_a_risk(model.residuals()) else None

    def _fit(self, grown: _Grown) -> tuple[Found, Portfolio]:
        """Fit again if an added term proves needless, or a curve too stiff for its data."""
        offer, added, splines = self.offer, grown.model.added, dict[str, int]()
        checked = self._rows_for(grown.model.portfolio.formula)
        for attempt in range(_FINAL_FITS):
            terms = starting_terms(offer, grown.columns, self.wishes.power, splines)
            text = formula_with(offer, terms, [term.candidate.text for term in added])
            fit, portfolio = self._exact(parse(text, offer.names), checked, grown.model, attempt)
            self.tick()
            needed = [term for term in added if fit.edf[term.name] > _LEAST_EDF]
            stiff = {
                note.column: note.splines
                for note in fit._record.notes
                if isinstance(note, StiffCurve) and is_curve(terms.get(note.column))
            }
            is_done = len(needed) == len(added) and splines == splines | stiff
            if is_done or attempt == _FINAL_FITS - 1:
                break
            added, splines = needed, splines | stiff
        notes = about_curves(grown.columns, terms)
        return Found(fit=fit, added=added, unsupported=grown.unsupported, notes=notes), portfolio

    def _rows_for(self, formula: Formula) -> Checked:
        """The rows as a fit of this formula reads them, which no column outside it may change."""
        offer, checked = self.offer, self.offer.checked
        may_have_dropped = offer.reading.missing == "drop" and checked.live is not None
        if may_have_dropped and set(formula.columns) != set(offer.formula.columns):
            checked = check(formula, offer.source, offer.reading, offer.extra)
        if checked is offer.checked and set(formula.columns) == set(self.formula.columns):
            return self.checked
        return settle_cap(checked, formula, offer.reading, self.wishes.power)

    def _exact(
        self, formula: Formula, checked: Checked, model: GrowingModel, attempt: int
    ) -> tuple[Fit, Portfolio]:
        offer, power = self.offer, self.wishes.power
        if formula.random:
            portfolio = portfolio_of(formula, checked, offer.reading, offer.extra)
            return fit_cross_validated(portfolio, power, self.wishes.folds), portfolio
        theta = None if model.own_risk is None else model.own_risk.theta
        if checked is not self.checked:
            portfolio = portfolio_of(formula, checked, offer.reading)
            return fit_glm(portfolio, power, theta), portfolio
        portfolio = with_more_terms(model.portfolio, formula)
        first = model.final_start() if attempt == 0 else None
        return fit_glm(portfolio, power, theta, first=first), portfolio

    @cached_property
    def _has_few_claims(self) -> bool:
        claims, rows = int(self.offer.has_claim.sum()), len(self.offer.has_claim)
        return claims <= _FEW_CLAIMS and not rows_are_sums(
            claims, rows, is_severity(self.wishes.power)
        )

    def _unsupported_move(
        self, grown: _Grown, found: Found, portfolio: Portfolio
    ) -> tuple[list[str], float]:
        """The columns that stayed without support, and how far they move the log prices."""
        predictor = found.fit._record.predictor
        design, weights = predictor.design, portfolio.patterns.totals(portfolio.entries.sums.weight)
        paired = {name for term in found.added for name in term.candidate.columns}
        unweighed = {c.name for c in grown.columns} - self.offer.optional - paired
        written = {expression.name for expression in self.offer.formula.expressions}

        def effect(term: str) -> np.ndarray:
            coefficients = design.padded(predictor.coefficients, term)[design.kept]
            return portfolio.fixed.basis.matrix.dot(coefficients)

        def spread(effects: np.ndarray) -> float:
            centred = effects - weights @ effects / weights.sum()
            return float(np.sqrt(weights @ centred**2 / weights.sum()))

        residuals = grown.model.residuals()
        worth = 0.0 if self._has_few_claims else residuals.expected.sum() / residuals.dispersion
        effects = (
            (variable.expression.columns[0], effect(term))
            for term, variable in design.penalised.items()
            if term not in written and variable.expression.columns[0] in unweighed
        )
        weak = {name: own for name, own in effects if spread(own) ** 2 * worth < _BEYOND_DOUBT}
        if not weak or spread(np.sum(list(weak.values()), axis=0)) <= _MUCH:
            return [], 0.0
        supported = {c.name for c in self._weigh([c.name for c in self.columns]).supported}
        idle = [name for name in weak if name not in supported]
        return idle, spread(np.sum([weak[name] for name in idle], axis=0)) if idle else 0.0


def _refuse_theta(theta: float | str | None, formula: Formula) -> None:
    if formula.random and isinstance(theta, float):
        raise HiercredError(
            f"theta cannot stand beside a random term, here {formula.random[0].name}: it would "
            "take the levels' own experience for noise. Leave it out."
        )


def _moved_by_chance(columns: list[str], move: float) -> Note:
    return Note(
        f"The data do not support {preview(columns, 10)}, yet they move the premiums by about "
        f"{move:.0%}, which is mostly chance. Pass select=True to leave such columns out."
    )


def _too_few_claims(columns: list[str], claims: int) -> Note:
    return Note(
        f"With claims in only {claims} of the rows, {preview(columns, 10)} would move the premiums "
        "far, and by chance alone. So the search left them out, as select=True does."
    )
