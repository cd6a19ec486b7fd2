"""The steps of a search, in their order. docs/methods.md lists each threshold with its reason."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from hiercred.arrays import Floats
from hiercred.errors import Note
from hiercred.estimators.base.families import TWEEDIE
from hiercred.estimators.glm.evidence import RowResiduals
from hiercred.formula.syntax.parse import Formula, parse
from hiercred.models.common.term_checks import StiffCurve
from hiercred.models.log_link.shared import settle_cap
from hiercred.models.main_effects.columns import ColumnValues, columns_in
from hiercred.models.main_effects.support import Verdicts, weigh_columns
from hiercred.portfolio.large_claims import Cap
from hiercred.portfolio.read import Checked, Portfolio, check, portfolio_of, with_more_terms
from hiercred.results.fit import Fit
from hiercred.searching.axes import small_groupings
from hiercred.searching.idle import FEW_CLAIMS, FEWEST_CLAIMS, Moves, left_out_for_few_claims
from hiercred.searching.offer import Offer, refuse_too_many
from hiercred.searching.repeats import MOST_PER_ROW, Repeats
from hiercred.searching.rounds import Added, GrowingModel
from hiercred.searching.special import with_special_values
from hiercred.searching.starting import about_curves, formula_with, is_curve, starting_terms
from hiercred.searching.wishes import Wishes

_LEAST_EDF = 0.5  # of an added term. One that only echoed another has next to none beside it


@dataclass(frozen=True, kw_only=True)
class Found:
    """A model that the search has come to, fitted exactly."""

    fit: Fit
    portfolio: Portfolio
    rough: GrowingModel
    terms: dict[str, str | None]  # each bare column's
    added: list[Added]
    unsupported: dict[str, float]  # the columns that were weighed and left out, with their evidence
    notes: tuple[Note, ...]  # the search's own, and then the fit's


class Procedure:
    def __init__(self, offer: Offer, wishes: Wishes, tick: Callable[[], object]) -> None:
        self.offer, self.wishes, self.tick = offer, wishes, tick
        self.columns, self.checked = offer.columns, offer.checked
        self.splines: dict[str, int] = {}  # of the curves that have proved too stiff
        self.repeats: Repeats | None = None  # once the rows have proved to repeat policies
        self.theta = wishes.theta
        self._last: GrowingModel | None = None

    def run(self) -> Found:
        offer, wishes = self.offer, self.wishes
        wishes.check(offer.formula, self._whole_formula)

        # Cap the large claims, by row if one cap would misprice a class.
        self.checked = settle_cap(offer.checked, self._whole_formula, offer.reading, wishes.power)

        # Set the special values of each number apart.
        self.columns = with_special_values(
            offer.columns, lambda: self._all_columns, lambda: self._equal_rows, self.checked, wishes
        )

        # If the rows are of very unequal size, estimate their own risk.
        self.theta = self._settled_theta()

        # Choose the columns, add the pairs, and fit the result.
        found = self._find(offer.optional)

        # Give more splines to a curve that cannot follow its data, and start again.
        while more := self._more_splines(found):
            self.splines |= more
            found = self._find(offer.optional)

        # If the residuals show repeated policies, start again on the evidence of their sums.
        if (repeats := self._repeats_in(found.rough)) is not None:
            self.repeats, self._last = repeats, None
            found = self._find(offer.optional)
            # What looks like a stiff curve is then the policies' own experience.
            notes = [note for note in found.notes if not isinstance(note, StiffCurve)]
            found = replace(found, notes=(repeats.note(), *notes))

        # See whether the columns that stayed without support move the prices.
        idle = self._idle_moves(found)
        if idle.is_wild and self._has_few_claims:
            found = self._find([column.name for column in self.columns])
            note = left_out_for_few_claims(found.unsupported, round(offer.claims.sum()))
            return replace(found, notes=(note, *found.notes))
        return replace(found, notes=(idle.note(), *found.notes)) if idle.is_much else found

    def _find(self, optional: Collection[str]) -> Found:
        """Search with these columns only if the data support them, and with all the others."""
        verdicts = self._weigh(optional)
        columns = [c for c in self.columns if c in verdicts.supported or c.name not in optional]
        start = self._formula(columns)
        refuse_too_many(len({*start.covariates, *start.grouping}), "the data support")
        self.wishes.check(start, self._whole_formula)
        rough = self._rough_fit(columns)
        rough.run(self.offer.shaped, self.tick)

        terms, checked, added = self._terms(columns), self._rows_for(start), rough.added
        fit, portfolio = self._exact_fit(terms, added, checked, rough)
        if len(needed := [t for t in added if fit.edf[t.name] > _LEAST_EDF]) < len(added):
            added = needed
            fit, portfolio = self._exact_fit(terms, added, checked, rough)
        return Found(
            fit=fit,
            portfolio=portfolio,
            rough=rough,
            terms=terms,
            added=added,
            unsupported={
                c.name: verdicts.evidence[c.name] for c in self.columns if c not in columns
            },
            notes=(*about_curves(columns, terms), *fit._record.notes),
        )

    def _weigh(self, optional: Collection[str]) -> Verdicts:
        def residuals_with(entered: list[ColumnValues]) -> RowResiduals:
            present = [c for c in self.columns if c in entered or c.name not in optional]
            return self._rough_fit(present).residuals()

        verdicts = weigh_columns([c for c in self.columns if c.name in optional], residuals_with)
        claims = self.offer.claims
        if claims.sum() < min(FEWEST_CLAIMS, len(claims) / 2):
            return replace(verdicts, supported=[])
        return verdicts

    def _settled_theta(self) -> float | str | None:
        """Take θ from the supported columns alone, or leave it to each later fit if they show none.

        With the other columns, a fit could pass through the largest rows and hide their risk.
        """
        if self.theta != "auto" or self.wishes.family != TWEEDIE or self.offer.formula.random:
            return self.theta
        if self._rough_fit([]).own_risk is None:
            return self.theta
        supported = self._weigh([column.name for column in self.columns]).supported
        own_risk = self._rough_fit(supported).own_risk
        return self.theta if own_risk is None else own_risk.theta

    def _terms(self, columns: Sequence[ColumnValues]) -> dict[str, str | None]:
        return starting_terms(self.offer, columns, self.splines)

    def _formula(self, columns: Sequence[ColumnValues]) -> Formula:
        """The user's own terms, and the starting terms of these columns."""
        return parse(formula_with(self.offer, self._terms(columns)), self.offer.names)

    @cached_property
    def _whole_formula(self) -> Formula:
        return self._formula(self.offer.columns)

    def _rough_fit(self, columns: Sequence[ColumnValues]) -> GrowingModel:
        formula, offer, last = self._formula(columns), self.offer, self._last
        wishes = replace(self.wishes, theta=self.theta)
        if (
            last
            and not last.added
            and (last.portfolio.formula.text, last.wishes) == (formula.text, wishes)
        ):
            return last
        small = small_groupings({name: self.checked.labels[name] for name in formula.grouping})
        portfolio = portfolio_of(formula, self.checked, offer.reading, offer.extra, list(small))
        own_risk = None if last is None else last.own_risk
        self._last = GrowingModel(portfolio, wishes, own_risk, self.repeats, self._caps)
        self.tick()
        return self._last

    @cached_property
    def _caps(self) -> Floats | None:
        """Each row's cap, if that follows the claim."""
        checked, capping = self.checked, self.checked.capping
        if capping is None or capping.following is None:
            return None
        cap = Cap(capping.amount, per_unit=False, following=capping.following)
        return cap.of_rows(checked.live_frame(), checked.sums.weight)

    def _rows_for(self, formula: Formula) -> Checked:
        """The rows as any fit of this formula reads them. No column outside it may change them."""
        offer, checked = self.offer, self.offer.checked
        may_have_dropped = offer.reading.missing == "drop" and checked.live is not None
        if may_have_dropped and set(formula.columns) != set(offer.formula.columns):
            checked = check(formula, offer.source, offer.reading, offer.extra)
        elif set(formula.columns) == set(self._whole_formula.columns):
            return self.checked
        return settle_cap(checked, formula, offer.reading, self.wishes.power)

    def _exact_fit(
        self,
        terms: dict[str, str | None],
        added: list[Added],
        checked: Checked,
        rough: GrowingModel,
    ) -> tuple[Fit, Portfolio]:
        """The fit that the formula would get from the user."""
        offer, first = self.offer, None
        text = formula_with(offer, terms, [term.candidate.text for term in added])
        formula = parse(text, offer.names)
        if formula.random or checked is not self.checked:
            portfolio = portfolio_of(formula, checked, offer.reading, offer.extra)
        else:
            portfolio = with_more_terms(rough.portfolio, formula)
            first = rough.final_start() if added is rough.added else None
        fit = self.wishes.fit(portfolio, rough.own_risk, first)
        self.tick()
        return fit, portfolio

    @cached_property
    def _all_columns(self) -> list[ColumnValues]:
        """The bare columns, and those of the user's own terms."""
        checked, bare = self.checked, {column.name for column in self.offer.columns}
        coded = checked.labels | checked.covariates
        others = columns_in(self._formula([]), coded, checked.sums.weight)
        return [*self.offer.columns, *(c for c in others if c.count > 1 and c.name not in bare)]

    @cached_property
    def _equal_rows(self) -> Repeats | None:
        return Repeats.among(self._all_columns, len(self.offer.claims))

    def _repeats_in(self, rough: GrowingModel) -> Repeats | None:
        if rough.portfolio.patterns.lines >= MOST_PER_ROW * len(self.offer.claims):
            return None
        repeats = self._equal_rows
        return repeats if repeats and repeats.share_a_risk(rough.residuals()) else None

    def _more_splines(self, found: Found) -> dict[str, int]:
        """For each of the search's curves that is too stiff, and not by repeated policies."""
        stiff = [
            note
            for note in found.notes
            if isinstance(note, StiffCurve) and is_curve(found.terms.get(note.column))
        ]
        if stiff and (repeats := self._repeats_in(found.rough)) is not None:
            residuals = found.rough.residuals()
            stiff = [note for note in stiff if not repeats.explain(note.excess, residuals)]
        return {n.column: n.splines for n in stiff if n.splines > self.splines.get(n.column, 0)}

    @cached_property
    def _has_few_claims(self) -> bool:
        return self.offer.claims.sum() <= FEW_CLAIMS and not self.offer.are_sums

    def _idle_moves(self, found: Found) -> Moves:
        """What the named columns that the data do not support add to the prices."""
        predictor, residuals = found.fit._record.predictor, found.rough.residuals()
        paired = {name for term in found.added for name in term.candidate.columns}
        unweighed = set(found.terms) - self.offer.optional - paired
        own = {expression.name for expression in self.offer.formula.expressions}
        terms = {
            variable.expression.columns[0]: term
            for term, variable in predictor.design.penalised.items()
            if term not in own and variable.expression.columns[0] in unweighed
        }
        moves = Moves.of(predictor, found.portfolio, terms)
        if not self._has_few_claims:
            moves = moves.weak(residuals.expected.sum() / residuals.dispersion)
        if not moves.is_much:
            return moves
        supported = self._weigh([column.name for column in self.columns]).supported
        return moves.without([column.name for column in supported])
