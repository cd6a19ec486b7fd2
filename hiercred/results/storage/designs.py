"""A design in a saved file."""

from __future__ import annotations

from typing import Any

import numpy as np

from hiercred.formula.design import Design, variable_type
from hiercred.formula.parse import Formula
from hiercred.formula.subterms import Subterm
from hiercred.results.storage.values import read_array, read_labels, write_array, write_labels


def write_design(design: Design) -> dict[str, Any]:
    return {
        "names": list(design.all_names),
        "kept": design.kept.tolist(),
        "null": write_array(design.null),
        "offsets": list(design.offsets),
        "factors": {
            name: {
                "kinds": variable.kinds,
                "states": variable.states,
                "levels": None if variable.levels is None else write_labels(variable.levels),
                "width": variable.width,
                "weights": write_array(variable.weights),
                "span": write_array(variable.span),
                "whole": variable.whole,
            }
            for name, variable in design.variables.items()
        },
        "blocks": [
            {
                "term": subterm.term,
                "factors": list(subterm.variables),
                "contrasts": [None if c is None else write_array(c) for c in subterm.contrasts],
                "start": subterm.start,
                "stop": subterm.stop,
            }
            for subterm in design.subterms
        ],
    }


def read_design(written: dict[str, Any], formula: Formula) -> Design:
    expressions = {expression.name: expression for expression in formula.expressions}
    variables = {
        name: variable_type(expressions[name])(
            expression=expressions[name],
            kinds=variable["kinds"],
            states=variable["states"],
            levels=None if variable["levels"] is None else read_labels(variable["levels"]),
            width=variable["width"],
            weights=read_array(variable["weights"]),
            span=read_array(variable["span"]),
            whole=variable["whole"],
        )
        for name, variable in written["factors"].items()
    }
    subterms = tuple(
        Subterm(
            term=subterm["term"],
            variables=tuple(subterm["factors"]),
            contrasts=tuple(None if c is None else read_array(c) for c in subterm["contrasts"]),
            start=subterm["start"],
            stop=subterm["stop"],
        )
        for subterm in written["blocks"]
    )
    names, kept = tuple(written["names"]), np.array(written["kept"], bool)
    return Design(
        variables=variables,
        subterms=subterms,
        offsets=tuple(written["offsets"]),
        all_names=names,
        kept=kept,
        null=read_array(written["null"]),
    )
