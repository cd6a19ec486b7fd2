"""Let the automatic cap follow the typical claim, where one cap would misprice a class.

One cap for all rows takes a truck's ordinary claims, or a fleet's year of claims, for large ones,
and the load then hands them to everyone else.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hiercred.arrays import Codes, Floats, Mask, sum_by
from hiercred.estimators.base.deviance import Means
from hiercred.estimators.base.links import Link
from hiercred.estimators.glm.evidence import RowResiduals
from hiercred.estimators.glm.glm_step import GlmStep
from hiercred.formula.expressions.patterns import read_covariate
from hiercred.formula.syntax.parse import Formula, parse
from hiercred.formula.syntax.tokens import quoted
from hiercred.io.report import number
from hiercred.models.main_effects.banded import fit_banded
from hiercred.models.main_effects.columns import ColumnValues, columns_in, starting_term
from hiercred.models.main_effects.support import weigh_columns
from hiercred.portfolio.large_claims import PERCENTILE, Cap, is_severity
from hiercred.portfolio.read import Checked, Reading, read, with_cap
from hiercred.results.following_cap import Drivers, FollowingCap
from hiercred.results.predictor import Predictor

_ROOT = 10  # the typical claim is fitted to this root of the losses, which large ones cannot steer
_MOST_LEVELS = 100  # of a factor that may move the cap
_TOLERANCE = 1e-4  # of a log root, and so 0.1% of a cap
# The flat cap stays unless the other moves the prices by more: as the root mean square of the logs,
# or for any row.
_MOVES_ALL, _MOVES_ONE = 0.05, np.log(1.25)


def with_following_cap(
    checked: Checked, formula: Formula, weights_argument: object, power: float | None
) -> Checked:
    """The rows under their flat cap, or under a cap that follows the claim if that matters.

    The cap depends only on the formula's columns, and not on its terms. So a search and a fit of
    the formula that it found agree.
    """
    flat, weights = checked.capping, checked.sums.weight
    assert flat is not None
    columns = columns_in(formula, {**checked.labels, **checked.covariates}, weights)
    columns = [column for column in columns if column.count > 1]
    cap = following_cap(
        checked.live_frame(), columns, flat.uncapped, weights, weights_argument, is_severity(power)
    )
    if cap is None:
        return checked
    following = with_cap(checked, cap)
    responses = checked.sums.mean, following.sums.mean
    return following if _moves_prices(columns, responses, weights, power or 1.5) else checked


def following_cap(
    frame: pd.DataFrame,
    columns: Sequence[ColumnValues],
    response: Floats,
    weights: Floats,
    weights_argument: object,
    per_unit: bool,
) -> Cap | None:
    """The cap of each row's typical claim, or None if that is the same for all."""
    sums_from = np.inf if per_unit else _least_weight_of_sums(response > 0, weights)
    claims = np.flatnonzero((response > 0) & (weights < sums_from))
    if not columns or not len(claims):
        return None
    losses = response[claims] if per_unit else response[claims] * weights[claims]
    model = _TypicalClaim(frame, columns, claims, losses, weights[claims], weights_argument)
    moving = weigh_columns(model.columns, model.residuals_with).supported
    if not moving and np.isinf(sums_from):
        return None
    predictor, typical = model.fit(moving)
    multiple = float(np.quantile(losses / typical, PERCENTILE))
    following = FollowingCap(
        typical=predictor,
        multiple=multiple,
        weight_column=model.weight_column,
        sums_from=sums_from,
        drivers=_drivers(predictor, model.frame, moving),
    )
    return Cap(
        amount=multiple * float(np.quantile(typical, 0.5, method="lower")),
        per_unit=per_unit,
        following=following,
        load=float(losses.sum() / np.minimum(losses, multiple * typical).sum()),
    )


def _least_weight_of_sums(has_claim: Mask, weights: Floats) -> float:
    """The weight from which up most rows have a loss, among half-doublings; infinite for none."""
    half_doublings = np.round(2 * np.log2(weights / np.median(weights))).astype(np.intp)
    from_top = half_doublings.max() - half_doublings
    majority = np.cumsum(sum_by(from_top, 2.0 * has_claim - 1, 0))
    return float(weights[from_top <= majority.argmax()].min()) if majority.max() > 0 else np.inf


class _TypicalClaim:
    """Gamma fits of the root of the losses, on the rows that have one."""

    def __init__(
        self,
        frame: pd.DataFrame,
        columns: Sequence[ColumnValues],
        claims: Codes,
        losses: Floats,
        weights: Floats,
        weights_argument: object,
    ) -> None:
        names, ones = [column.name for column in columns], np.ones(len(claims))
        self.weight_column = (
            weights_argument if isinstance(weights_argument, str) else _unused("weight", names)
        )
        self._response = _unused("claim", [*names, self.weight_column])
        added = {self.weight_column: weights, self._response: losses ** (1 / _ROOT)}
        self.frame = frame.iloc[claims][names].assign(**added)
        name = self.weight_column
        weight = ColumnValues.of(name, read_covariate(self.frame[name], name), ones)
        on_claims = [
            column.on_rows(claims, ones)
            for column in columns
            if column.name != name and (column.numbers is not None or column.count <= _MOST_LEVELS)
        ]
        on_claims.append(replace(weight, text=f"log({quoted(name)})"))
        self.columns = [column for column in on_claims if column.count > 1]
        self._fits: dict[str, tuple[Predictor, Means, float]] = {}

    def _fitted(self, columns: Sequence[ColumnValues]) -> tuple[Predictor, Means, float]:
        """The root's predictor, its means, and its degrees of freedom."""
        every_row = np.ones(len(self.frame))
        terms = " + ".join(starting_term(column, every_row) for column in columns) or "1"
        if terms not in self._fits:
            formula = parse(f"{self._response} ~ {terms}", self.frame.columns)
            portfolio = read(formula, self.frame, Reading(None, "level", "positive"))
            basis, no_effect = portfolio.fixed.basis, np.zeros(1)
            step = GlmStep(portfolio.cells, basis, portfolio.fixed.offset, 2.0)
            step.fit_given(no_effect, _TOLERANCE)
            fixed = step.result()
            predictor = Predictor(
                formula=formula,
                link=Link.LOG,
                design=portfolio.fixed.design,
                coefficients=basis.to_user @ fixed.coefficients,
                labels={},
                terms=(),
            )
            means = Means(portfolio.entries, fixed.log_mean, no_effect)
            self._fits[terms] = predictor, means, float(fixed.edf.sum())
        return self._fits[terms]

    def residuals_with(self, columns: Sequence[ColumnValues]) -> RowResiduals:
        _, means, edf = self._fitted(columns)
        return RowResiduals.of_rows(means.actual(2.0), means.expected(2.0), edf)

    def fit(self, columns: Sequence[ColumnValues]) -> tuple[Predictor, Floats]:
        """What prices the typical claim, and that of each row."""
        root, means, _ = self._fitted(columns)
        typical = np.exp(_ROOT * means.of_pattern[means.cells.pattern])
        return replace(root, coefficients=_ROOT * root.coefficients), typical


def _unused(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name


def _drivers(predictor: Predictor, frame: pd.DataFrame, columns: Sequence[ColumnValues]) -> Drivers:
    """Where each column's term is lowest and highest, relative to the median claim."""
    design, rows = predictor.design, predictor.locate(frame, [])
    term_of = {term.expression.columns[0]: name for name, term in design.penalised.items()}
    places, factors = [], []
    for column in columns:
        coefficients = design.padded(predictor.coefficients, term_of[column.name])
        effect = rows.patterns.to_rows(rows.matrix.dot(coefficients))
        # Of the values that share an extreme, as in a level tail, the commonest stands for them.
        commonest_first = np.argsort(-column.rows[column.codes], kind="stable")
        ordered = effect[commonest_first]
        extremes = commonest_first[[ordered.argmin(), ordered.argmax()]]
        places.append([_shown(value) for value in frame[column.name].iloc[extremes]])
        factors.append(np.exp(effect[extremes] - np.median(effect)))
    lowest, highest = np.reshape(factors, (-1, 2)).T
    return Drivers(
        columns=tuple(column.name for column in columns),
        lowest_at=tuple(low for low, _ in places),
        lowest=lowest,
        highest_at=tuple(high for _, high in places),
        highest=highest,
    )


def _shown(value: object) -> str:
    if pd.isna(value):
        return "Missing"
    return number(float(value)) if isinstance(value, float | np.floating) else str(value)


def _moves_prices(
    columns: Sequence[ColumnValues], responses: Sequence[Floats], weights: Floats, power: float
) -> bool:
    """Whether the main effects differ materially between the two capped responses.

    A dear class's whole claims count as noise, and may shrink its relativity by as much as they
    raise it. So the second response is also tried at the credibility of the first.
    """
    flat = fit_banded(columns, responses[0], weights, power)

    def moves(constants: Mapping[str, float] | None) -> bool:
        following = fit_banded(columns, responses[1], weights, power, constants)
        move = following.log_relativity(columns) - flat.log_relativity(columns)
        move -= np.average(move, weights=weights)
        overall = np.sqrt(np.average(move**2, weights=weights))
        return bool(overall > _MOVES_ALL or abs(move).max() > _MOVES_ONE)

    return moves(None) or moves(flat.constants)
