"""Read one response and one set of weights from the data, and price the rows with each member."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hiercred.analysis.scoring import units
from hiercred.analysis.scoring.members import Member
from hiercred.arrays import Codes, Floats, Mask
from hiercred.errors import FormulaError, HiercredError, held_back, warn
from hiercred.estimators.base.families import BINOMIAL
from hiercred.models.common.arguments import check_flag
from hiercred.portfolio.table import (
    check_columns,
    column_names,
    open_source,
    require_rows,
    to_pandas,
    whole_frame,
)
from hiercred.results.pricer import Target
from hiercred.results.sample import Sample, parse_response, read_entries
from hiercred.results.totals import exposure_in_premiums


@dataclass(frozen=True)
class Priced:
    """The rows that count, with each member's premiums."""

    frame: pd.DataFrame
    response: Floats
    weights: Floats
    premiums: dict[str, Floats]
    folds: Codes | None = None  # out-of-fold premiums are ranked within their fold
    across_folds: Collection[str] = ()  # the members that are ranked without regard to the folds
    groups: Codes | None = None  # the rows of a group are not independent
    scales: dict[str, float] = field(default_factory=dict)  # the factors of `neutral`
    warnings: tuple[str, ...] = ()
    are_probabilities: bool = False  # a member is binomial

    def neutral(self, wanted: bool) -> Priced:
        """The same with each member scaled to the observed total, if that is wanted."""
        check_flag("neutral", wanted)
        if not wanted:
            return self
        if self.are_probabilities:
            raise HiercredError(
                'neutral=True scales premiums by a factor, and those of family="binomial" are '
                "probabilities, which a factor could take above 1. Leave it out."
            )
        scales = units.neutral_scales(self.premiums, self.response, self.weights)
        premiums = {name: scales[name] * values for name, values in self.premiums.items()}
        return replace(self, premiums=premiums, scales=scales)

    def warned(self, messages: Sequence[str]) -> Priced:
        """Give the warnings, and keep them for a report."""
        for message in messages:
            warn(message)
        return replace(self, warnings=(*self.warnings, *messages))


def price(
    members: Mapping[str, Member],
    data: Any,
    *,
    response: str | None = None,
    weights: Any = None,
    carried: Sequence[str] = (),
    needs_response: bool = True,
    ranks: bool = False,
) -> Priced:
    """Price the rows that count, from data in memory.

    ``response`` and ``weights`` default to the members'. ``carried`` columns stay in the frame.
    With ``needs_response=False``, the response is NaN if no member names one that the data have.
    ``ranks`` says that the rows will be ranked by their premiums.
    """
    source = open_source(data)
    if needs_response or response is not None or _has_response(members, source):
        frame = read_frame(members, source, response, weights, carried)
        sample = read_rows(members, frame, response, weights)
    else:
        frame = whole_frame(source, "Pricing")
        check_columns(frame, carried)
        unused = "_" * (1 + max((len(str(name)) for name in frame.columns), default=0))
        sample = read_rows(members, frame.assign(**{unused: 0.0}), unused, weights)
        sample = replace(sample, frame=frame, response=np.full(len(frame), np.nan))
    out_of_fold = [member for member in members.values() if member.folds is not None]
    for member in out_of_fold:  # a row that had no premium out of fold is in no score
        is_priced = member.pricer.predict(frame).notna().to_numpy()
        sample = replace(sample, counts=sample.counts & (is_priced | ~is_priced.any()))
    rows = sample.counted()
    priced = per_unit(members, rows, _premiums(members, frame, sample.counts), response, ranks)
    folds = out_of_fold[0].folds if out_of_fold else None
    return priced if folds is None else replace(priced, folds=folds[sample.counts])


def per_unit(
    members: Mapping[str, Member],
    rows: Sample,
    premiums: Mapping[str, Floats],
    response: str | None,
    ranks: bool = False,
) -> Priced:
    """Take the exposure out of the premiums that have it from an offset, and check the others."""
    premiums, others = dict(premiums), dict(members)
    for name, member in members.items():
        scored = response or member.target.response or first_response(members)
        if not member.target.offsets or scored is None or np.isnan(rows.response).all():
            continue
        expression = parse_response(scored, rows.frame).response
        exposure = exposure_in_premiums(member.target, expression, rows.frame, rows.weights)
        if exposure is not None:
            premiums[name] = premiums[name] / exposure
            del others[name]
    messages = units.written_premiums(others, premiums, rows.weights)
    if ranks:
        messages += units.ranked_by_offset(others, rows.weights)
    is_binomial = any(member.target.family == BINOMIAL for member in members.values())
    priced = Priced(
        rows.frame, rows.response, rows.weights, premiums, are_probabilities=is_binomial
    )
    return priced.warned(messages)


def _premiums(members: Mapping[str, Member], frame: pd.DataFrame, rows: Mask) -> dict[str, Floats]:
    """Among several members, a warning is given once, with the names of those that it is about."""
    if len(members) == 1:
        return {name: member.price(name, frame, rows) for name, member in members.items()}
    premiums, names_by_note = {}, defaultdict(list)
    for name, member in members.items():
        with held_back() as notes:
            premiums[name] = member.price(name, frame, rows)
        for note in notes:
            names_by_note[note].append(str(name))
    for note, names in names_by_note.items():
        warn(f"{', '.join(names)}: {note.message}", note.category)
    return premiums


def read_by(by: Any) -> list[str]:
    """The columns that ``by=`` names."""
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not (pd.api.types.is_list_like(names) and all(map(pd.api.types.is_scalar, names))):
        raise HiercredError(
            f"by must be the name of a column, or a list of names, not a {type(by).__name__}."
        )
    return list(dict.fromkeys(names))


def read_frame(
    members: Mapping[str, Member],
    data: Any,
    response: str | None,
    weights: Any,
    carried: Sequence[str],
) -> pd.DataFrame:
    """The data as a pandas frame that has every column that a member or the caller reads."""
    source = open_source(data)
    require_rows(source, "Scoring")
    wanted = [*carried, *([weights] if isinstance(weights, str) else [])]
    if response is not None:
        wanted += parse_response(response, source).response.columns
    for target in (member.target for member in members.values()):
        wanted += column_names(source) if target.columns is None else target.columns
        if weights is None and target.weights is not None:
            wanted.append(target.weights)
        if response is not None and target.offsets and target.formula is not None:
            wanted += set(target.formula.response.columns).intersection(column_names(source))
        if response is None and target.response is not None:
            wanted += (target.formula or parse_response(target.response, source)).response.columns
    return to_pandas(source, wanted)


def read_rows(
    members: Mapping[str, Member], frame: pd.DataFrame, response: str | None, weights: Any
) -> Sample:
    """The response and the weights on which the members agree. A row counts if it does for all."""
    drops = any(member.target.missing == "drop" for member in members.values())
    samples = {}
    for name, member in members.items():
        target = member.target
        if target.formula is None:  # it has no rule of its own for missing values
            target = replace(target, missing="drop" if drops else "raise")
        own_response = response
        if response is None and target.response is None:
            own_response = first_response(members)
        own_weights = weights
        if weights is None:
            source_of_weights = target if member.names_weights else _source_of_weights(members)
            own_weights = source_of_weights.weights_for(frame)
        samples[name] = read_entries(target, frame, weights=own_weights, response=own_response)
    return _agreed(samples)


def first_response(members: Mapping[str, Member]) -> str | None:
    return next((m.target.response for m in members.values() if m.target.response), None)


def _has_response(members: Mapping[str, Member], source: Any) -> bool:
    """Whether a member names a response, and the data have its columns."""
    if (response := first_response(members)) is None:
        return False
    try:
        parse_response(response, source)
    except FormulaError:
        return False
    return True


def _source_of_weights(members: Mapping[str, Member]) -> Target:
    """The target of the first member that names its weights, or else of one that had any."""
    naming = [m.target for m in members.values() if m.names_weights]
    recalling = [m.target for m in members.values() if m.target.recall_weights is not None]
    return [*naming, *recalling, Target()][0]


def _agreed(samples: Mapping[str, Sample]) -> Sample:
    (first_name, first), *others = samples.items()
    counts = np.logical_and.reduce([sample.counts for sample in samples.values()])
    for name, sample in others:
        differences = {
            "response": ("responses", sample.response[counts], first.response[counts]),
            "weights": ("weights", sample.weights, first.weights),
        }
        for keyword, (what, mine, theirs) in differences.items():
            if not np.allclose(mine, theirs, rtol=1e-9, atol=0, equal_nan=True):
                raise HiercredError(
                    f"{name!r} and {first_name!r} cannot be scored together: they read different "
                    f"{what} from these data. If their premiums estimate one thing, name it with "
                    f"{keyword}=."
                )
    if not counts.any():
        raise HiercredError("No row is complete for all the fits, so there is nothing to score.")
    return replace(first, counts=counts, notes=[n for s in samples.values() for n in s.notes])
