"""The part of a fixed design that one table covers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hiercred.arrays import Floats, Mask
from hiercred.formula.design.design import Design
from hiercred.formula.design.variables import Flaw
from hiercred.formula.expressions.patterns import Column, Patterns, take

_ENTRIES = 1 << 22  # of a design matrix at a time


def design_columns(design: Design, variables: Collection[str]) -> Mask:
    """The columns that are made of these variables alone. The intercept is one."""
    inside = np.zeros(len(design.kept), bool)
    for subterm in design.subterms:
        inside[subterm.start : subterm.stop] = set(subterm.variables) <= set(variables)
    return inside


def own_null(design: Design, inside: Mask) -> Floats:
    """The design's null vectors, with zeros for those that involve columns outside."""
    return design.null * (abs(design.null[~inside]).max(axis=0, initial=0) < 1e-3)


@dataclass(frozen=True)
class Subdesign:
    """Some fixed terms of a fit, as a function of their columns."""

    design: Design  # also has the other terms on those columns, which tell what is determined
    coefficients: Floats  # zero for those others

    @classmethod
    def of(cls, design: Design, coefficients: Floats, terms: Collection[str]) -> Subdesign:
        reads = {name: set(v.expression.columns) for name, v in design.variables.items()}
        columns = set().union(*(reads[name] for term in terms for name in design.terms()[term]))
        names = [name for name in reads if reads[name] <= columns]
        inside = design_columns(design, names)
        position = np.concatenate([[0], np.cumsum(inside)]).tolist()
        subterms = tuple(
            replace(subterm, start=position[subterm.start], stop=position[subterm.stop])
            for subterm in design.subterms
            if set(subterm.variables) <= set(names)
        )
        smaller = replace(
            design,
            variables={name: design.variables[name] for s in subterms for name in s.variables},
            subterms=subterms,
            offsets=(),
            all_names=tuple(np.array(design.all_names, object)[inside]),
            kept=design.kept[inside],
            null=own_null(design, inside)[np.ix_(inside, inside[~design.kept])],
        )
        own = np.sum([design.padded(coefficients, term) for term in terms], axis=0)
        return cls(smaller, own[inside])

    def __call__(self, columns: Mapping[str, Column], size: int) -> Floats:
        """The terms' share of the linear predictor; NaN where the fit would refuse the row."""
        linear = np.empty(size)
        step = max(_ENTRIES // max(len(self.coefficients), 1), 1)
        for rows in np.split(np.arange(size), range(step, size, step)):
            part = {name: take(columns[name], rows) for name in self.design.columns}
            patterns = Patterns.of(part, len(rows))
            flaws: list[Flaw] = []
            matrix, _ = self.design.evaluate(patterns, flaws.append)
            linear[rows] = patterns.to_rows(matrix.dot(self.coefficients))
            for flaw in flaws:
                linear[rows[flaw.where]] = np.nan
        return linear
