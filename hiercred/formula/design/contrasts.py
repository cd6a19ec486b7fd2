"""The contrast of a factor, checked against its levels before patsy codes it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import scipy

from hiercred.columns.labels import kinds
from hiercred.errors import FormulaError, Note, counted, preview
from hiercred.formula.expressions.functions import CONTRASTS
from hiercred.formula.expressions.levels import position, positions
from hiercred.formula.expressions.scope import Scope
from hiercred.formula.expressions.values import is_per_row

# The contrasts that single out a level, with the attribute that names it and the level's role.
_CHOSEN = {patsy.Treatment: ("reference", "base level"), patsy.Sum: ("omit", "omitted level")}


@dataclass(frozen=True)
class WithBlank:
    """A contrast of a factor's ordinary levels, and then an indicator of its last, MISSING."""

    contrast: Any

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return self._coded(levels, True, "[{}]")

    def code_without_intercept(self, levels: list[Any]) -> Any:
        return self._coded(levels, False, "[T.{}]")

    def _coded(self, levels: list[Any], has_intercept: bool, suffix: str) -> Any:
        own = patsy.contrasts.code_contrast_matrix(
            has_intercept, list(levels[:-1]), self.contrast, default=patsy.Treatment
        )
        name = repr(levels[-1])
        while suffix.format(name) in own.column_suffixes:  # a label may be that very text
            name = f"<{name}>"
        matrix = scipy.linalg.block_diag(own.matrix, [[1.0]])
        return patsy.ContrastMatrix(matrix, [*own.column_suffixes, suffix.format(name)])


def checked_contrast(scope: Scope, contrast: Any, levels: pd.Index) -> Any:
    """The contrast, with any level that it names given by its own label."""
    known = tuple(CONTRASTS.values())
    try:
        if type(contrast) in _CHOSEN:
            attribute, role = _CHOSEN[type(contrast)]
            if (typed := getattr(contrast, attribute)) is not None:
                return type(contrast)(levels.tolist()[_chosen(scope, typed, levels, role)])
        if contrast is None or isinstance(contrast, known) or any(contrast is k for k in known):
            return contrast
        return _matrix(contrast, levels)
    except (TypeError, ValueError) as error:
        raise FormulaError(f"Cannot code {scope.name}: {error}.") from None


def _chosen(scope: Scope, typed: Any, levels: pd.Index, role: str) -> int:
    """As in patsy, a whole number that is no level counts the levels from 0."""
    if is_per_row(typed) or isinstance(typed, list | tuple):
        raise TypeError(f"the {role} must be one label")
    is_level = "text" not in kinds(levels) and positions([typed], levels)[0] >= 0
    if type(typed) is not int or is_level or not -len(levels) <= typed < len(levels):
        return position(typed, levels)
    if typed in levels.tolist():  # among labels of several types
        return int(levels.tolist().index(typed))
    if kinds(levels) == {"numbers"} or positions([typed], levels)[0] >= 0:
        message = (
            f"In {scope.name}, the number {typed} is not a level, so it counts the levels from 0: "
            f"the {role} is {preview([levels[typed]])}."
        )
        scope.notes.append(Note(message))
    return typed


def _matrix(contrast: Any, levels: pd.Index) -> np.ndarray:
    matrix = np.array(contrast if isinstance(contrast, list | tuple | np.ndarray) else None)
    if matrix.ndim not in (1, 2) or matrix.dtype.kind not in "iufb":
        example = preview([contrast if isinstance(contrast, str | int | float) else levels[0]])
        raise TypeError(
            f"the second argument of C() is a contrast ({', '.join(CONTRASTS)}). To choose the "
            f"base level write Treatment({example}) there"
        )
    if len(matrix) != len(levels) or not matrix.size:
        raise ValueError(f"its contrast needs a line for each of {counted(len(levels), 'level')}")
    return matrix.reshape(len(levels), -1)
