"""Cut a formula into tokens, and find the columns that it names."""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from hiercred.errors import FormulaError, nearest, preview
from hiercred.formula.functions import CONSTANTS, CONTRASTS, FUNCTION_NAMES

STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"""(?P<column>`[^`]+`|Q\(\s*(?:"[^"]+"|'[^']+')\s*\))
      | (?P<string>{STRING})
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>%[a-z/]*%|\|\||\*\*|//|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_R_FUNCTIONS = {
    "poly": "Write x + I(x^2), or bs(x, df=...).",
    "ns": "Use cr(x, df=..., constraints='center') for a natural spline.",
    "relevel": "Write C(x, Treatment('level')) to choose the base level.",
    "cut": "Band the column with pandas.cut first.",
    "c": "Write a list as [1, 2, 3].",
}


@dataclass(frozen=True, kw_only=True)
class Token:
    kind: str  # column, string, number, name or symbol
    text: str
    start: int
    depth: int = 0  # brackets round it; a bracket does not count itself
    column: str = ""

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.text in symbols


def fault(formula: str, tokens: Sequence[Token], message: str) -> FormulaError:
    """An error with carets under the tokens."""
    start = tokens[0].start if tokens else len(formula)
    end = tokens[-1].start + len(tokens[-1].text) if tokens else start + 1
    line = re.sub(r"\s", " ", formula)
    return FormulaError(f"{message}\n    {line}\n    {' ' * start}{'^' * (end - start)}")


def scan(formula: str, columns: Collection[str]) -> list[Token]:
    """Read the tokens, check the brackets, and resolve each name."""
    tokens: list[Token] = []
    opened: list[Token] = []
    for found in _TOKEN.finditer(formula):
        token = Token(kind=str(found.lastgroup), text=found.group(), start=found.start())
        if token.is_symbol("`", "'", '"'):
            raise fault(formula, [token], "This quotation mark is never closed.")
        if token.is_symbol("#", ";", "\\"):
            raise fault(formula, [token], f"A formula cannot hold {token.text!r}.")
        if token.is_symbol("%in%"):
            raise fault(formula, [token], "For %in% write I(x in [...]), or a:b for nesting.")
        closes = token.is_symbol(*_CLOSING.values())
        if closes and (not opened or _CLOSING[opened.pop().text] != token.text):
            raise fault(formula, [token], "Unbalanced brackets: this one closes nothing.")
        tokens.append(replace(token, depth=len(opened)))
        if token.is_symbol(*_CLOSING):
            opened.append(token)
    if opened:
        raise fault(formula, opened[-1:], "Unbalanced brackets: this one is never closed.")

    resolved: list[Token] = []
    for position, token in enumerate(tokens):
        after_dot = position > 0 and tokens[position - 1].is_symbol(".")
        following = tokens[position + 1].text if position + 1 < len(tokens) else ""
        resolved += [token] if after_dot else _resolve(formula, token, following, columns)
    return resolved


def _resolve(formula: str, token: Token, following: str, columns: Collection[str]) -> list[Token]:
    """Mark the token as a column where it is one. A column may share a function's name."""
    name = token.text
    if token.kind == "column":
        name = name[1:-1] if name[0] == "`" else name[2:-1].strip()[1:-1]
    elif token.kind != "name" or (following == "=" and token.depth):
        return [token]
    elif following == "(" or name not in columns:
        head, dot, attribute = name.partition(".")
        if name in {*CONSTANTS, *CONTRASTS} or (dot and head == "np"):
            return [token]
        if keyword.iskeyword(name) and token.depth:
            return [token]
        if dot and head in columns and token.depth + (following == "("):
            rest = replace(token, text=dot + attribute, start=token.start + len(head))
            return [replace(token, kind="column", text=head, column=head), rest]
        if following == "(":
            if name in FUNCTION_NAMES:
                return [token]
            advice = f" {_R_FUNCTIONS[name]}" if name in _R_FUNCTIONS else ""
            advice = advice or nearest(name, FUNCTION_NAMES) or " Compute a column instead."
            raise fault(formula, [token], f"Formulas have no function {name!r}.{advice}")
    if name not in columns:
        raise fault(formula, [token], no_such_column(name, columns))
    return [replace(token, kind="column", column=name)]


def no_such_column(name: object, columns: Collection[object]) -> str:
    """Say that a column is absent, with the likeliest cause that the header shows."""
    names = [column for column in columns if isinstance(column, str)]
    message = f"The data have no column {name!r}."
    for separator in ";\t|,":
        if any(separator in column and str(name) in column for column in names):
            return (
                f"{message} Several names stand in one column ({preview(names, 1)}): read the "
                f"file with sep={separator!r}."
            )
    if suggestion := nearest(name, names):
        return message + suggestion
    message += f" The columns are {preview(columns, 8)}."
    if len(names) <= 1 or any(column.startswith("Unnamed: ") for column in names):
        message += (
            " If the file has a title above its header, or another separator or encoding, read "
            "it with skiprows=, sep= or encoding=."
        )
    return message
