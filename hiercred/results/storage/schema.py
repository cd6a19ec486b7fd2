"""The keys of a saved fit's plain sections, with the type and the shape of each.

These tables are the format, in its present version. A change to one needs a new version and a
step in `migrations.py`; a change to a dataclass alone does not change what is written.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hiercred.estimators.base.families import FAMILIES
from hiercred.io.values import Fields, write_array, write_number
from hiercred.results.record import FITTING_FUNCTIONS

Sizes = Mapping[str, int]  # the lengths that an array's shape refers to by name


@dataclass(frozen=True)
class Kind:
    write: Callable[[Any], Any]
    read: Callable[[Fields, str, Sizes], Any]


Schema = Mapping[str, Kind]


def write(schema: Schema, item: Any) -> dict[str, Any]:
    """The attributes of ``item`` that the schema lists."""
    return {key: kind.write(getattr(item, key)) for key, kind in schema.items()}


def read(schema: Schema, fields: Fields, **sizes: int) -> dict[str, Any]:
    """The checked values, as keywords for a dataclass."""
    return {key: kind.read(fields, key, sizes) for key, kind in schema.items()}


def _text(*choices: str) -> Kind:
    return Kind(str, lambda fields, key, _: fields.text(key, choices or None))


def _array(*shape: str, finite: bool = True, signed: bool = True) -> Kind:
    def read_checked(fields: Fields, key: str, sizes: Sizes) -> Any:
        array = fields.array(key, tuple(sizes[name] for name in shape), finite=finite)
        if not signed and (array < 0).any():
            raise fields.damage(key, "holds a negative number")
        return array

    return Kind(write_array, read_checked)


def _texts(length: str) -> Kind:
    def read_checked(fields: Fields, key: str, sizes: Sizes) -> Any:
        if len(texts := fields.items(key, str)) != sizes[length]:
            raise fields.damage(key, f"does not match the {length}")
        return tuple(texts)

    return Kind(list, read_checked)


def _optional(kind: Kind) -> Kind:
    return Kind(
        lambda value: None if value is None else kind.write(value),
        lambda fields, key, sizes: (
            None if fields.raw(key) is None else kind.read(fields, key, sizes)
        ),
    )


_FLAG = Kind(bool, lambda fields, key, _: fields.flag(key))
_INTEGER = Kind(int, lambda fields, key, _: fields.integer(key))
_FINITE = Kind(write_number, lambda fields, key, _: fields.number(key))
_NUMBER = Kind(write_number, lambda fields, key, _: fields.number(key, finite=False))
_TEXTS = Kind(list, lambda fields, key, _: tuple(fields.items(key, str)))
_FIGURE = _optional(_NUMBER)

RECORD: Schema = {
    "weights": _optional(_text()),
    "weights_were_array": _FLAG,
    "missing": _text("raise", "drop", "level"),
    "complement": _optional(_text()),
    "balance_shift": _FINITE,
    "cap": _optional(_FINITE),
    "cap_load": _FINITE,
    "capped_rows": _INTEGER,
    "is_yes_or_no": _FLAG,
}
PREDICTOR: Schema = {"coefficients": _array("coefficients"), "base_shift": _FINITE}
STATISTICS: Schema = {
    "model": _text(*FITTING_FUNCTIONS),
    "title": _text(),
    "covariance": _array("coefficients", "coefficients", finite=False),
    "within": _FIGURE,
    "converged": _FLAG,
    "iterations": _INTEGER,
    "power": _optional(_FINITE),
    "power_se": _FIGURE,
    "scale": _FIGURE,
    "pearson_scale": _FIGURE,
    "deviance": _FIGURE,
    "llf": _FIGURE,
    "aic": _FIGURE,
    "correlation": _FIGURE,
    "remarks": _TEXTS,
    "column_edf": _optional(_array("coefficients", finite=False)),
    "covariance_is_conditional": _FLAG,
    "variances_on_log_scale": _FLAG,
    "contains_glm": _FLAG,
    "approximation": _optional(_text("laplace", "quadrature")),
    "llf_is_bound": _FLAG,
    "left_out_gain": _FIGURE,
    "left_out_gain_se": _FIGURE,
    "family": _optional(_text(*FAMILIES)),
    "theta": _FIGURE,
}
ESTIMATE: Schema = {
    "raw_variance": _NUMBER,
    "effect_se": _array("levels", "width", finite=False),
    "premium_se": _optional(_array("levels", finite=False)),
    "z": _optional(_array("levels", finite=False)),
    "relative_variance": _FIGURE,
    "covariance": _optional(_array("width", "width", finite=False)),
    "effect_covariances": _optional(_array("levels", "width", "width", finite=False)),
    "credibility_matrices": _optional(_array("levels", "width", "width", finite=False)),
    "individual": _optional(_array("levels", "width", finite=False)),
    "k": _FIGURE,
    "edf": _FIGURE,
}
EXPERIENCE: Schema = {
    "n": _array("levels", signed=False),
    "weight": _array("levels", signed=False),
    "observed": _array("levels", finite=False),
    "fitted": _array("levels", finite=False),
}
SEARCH: Schema = {
    "formula": _text(),
    "terms": _TEXTS,
    "evidence": _array("terms"),
    "threshold": _array("terms"),
    "dot_columns": _TEXTS,
}
LEFT_OUT: Schema = {
    "columns": _TEXTS,
    "reasons": _texts("columns"),
    "evidence": _array("columns", finite=False),
}
FOLLOWING_CAP: Schema = {"multiple": _FINITE, "weight_column": _text(), "sums_from": _NUMBER}
DRIVERS: Schema = {
    "columns": _TEXTS,
    "lowest_at": _texts("columns"),
    "lowest": _array("columns"),
    "highest_at": _texts("columns"),
    "highest": _array("columns"),
}

SUMS: Schema = {
    "actual": _array("levels"),
    "information": _array("levels", signed=False),
    "shift": _FINITE,
}
