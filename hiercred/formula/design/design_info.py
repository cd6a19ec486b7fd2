"""A design's terms as patsy describes them, which is how statsmodels finds a term's columns."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import patsy

from hiercred.arrays import Mask
from hiercred.formula.design.design import Design


def design_info(design: Design, chosen: Mask) -> Any:
    """Describe the chosen columns. The description cannot build columns from data."""
    factors, codings = {}, {}
    for term in dict.fromkeys(subterm.term for subterm in design.subterms):
        subterms = [subterm for subterm in design.subterms if subterm.term == term]
        own = chosen[design.span(term)]
        width = int(own.sum())
        if not width:
            continue
        if design.has_intercept and subterms[0].start == 0:
            codings[patsy.INTERCEPT] = [patsy.SubtermInfo([], {}, 1)]
            continue
        factor, contrasts = patsy.LookupFactor(term), {}
        variable, *others = (design.variables[name] for name in design.terms()[term])
        if variable.levels is not None and not others and own.all():
            levels = tuple(variable.levels)
            factors[factor] = patsy.FactorInfo(factor, "categorical", {}, categories=levels)
            contrasts[factor] = patsy.ContrastMatrix(subterms[0].contrasts[0], [""] * width)
        else:
            factors[factor] = patsy.FactorInfo(factor, "numerical", {}, num_columns=width)
        codings[patsy.Term([factor])] = [patsy.SubtermInfo([factor], contrasts, width)]
    names = [name for name, is_chosen in zip(design.all_names, chosen, strict=True) if is_chosen]
    return patsy.DesignInfo(names, factors, OrderedDict(codings))
