"""Cut a formula into tokens, and find the columns that it names."""

from __future__ import annotations

import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from hiercred.errors import FormulaError, nearest, preview
from hiercred.formula.expressions.functions import CONSTANTS, CONTRASTS, FUNCTION_NAMES
from hiercred.formula.expressions.limits import MAX_BRACKETS

_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_TOKEN = re.compile(
    rf"""(?P<column>`[^`]+`|Q\(\s*(?:"[^"]+"|'[^']+')\s*\))
      | (?P<string>{_STRING})
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?:L\b)?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>%[a-z/]*%|\|\||&&|\*\*|//|[=!<>]=|\S)""",
    re.VERBOSE,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_ADVICE = {
    "min": "Write pmin(...) for the least of several values in each row.",
    "max": "Write pmax(...) for the greatest of several values in each row.",
    "as.character": "Write factor(...) to read a column as labels.",
    "is.na": 'Pass missing="level" to give blanks a level of their own.',
    "cbind": "cbind(successes, failures) stands alone, as the response of a binomial model.",
    "te": "Write s(x, z) for a surface.",
    **dict.fromkeys(
        ("mean", "median", "sd", "quantile"),
        "A price must not depend on the other rows. Use center() or scale(), or type the number.",
    ),
}
_REFUSED_SYMBOLS = {
    **dict.fromkeys("`'\"", "This quotation mark is never closed."),
    **{symbol: f"A formula cannot hold {symbol!r}." for symbol in "#;\\"},
    "$": "Name the column alone, without its table and $.",
    "@": "@ does not work row by row.",
}


@dataclass(frozen=True, kw_only=True)
class Token:
    kind: str  # column, string, number, range, name or symbol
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


def split(tokens: Sequence[Token], *symbols: str) -> list[tuple[str, list[Token]]]:
    """Cut at the symbols that are in no bracket. Each piece comes with the symbol before it."""
    pieces: list[tuple[str, list[Token]]] = [("", [])]
    for token in tokens:
        if token.depth == tokens[0].depth and token.is_symbol(*symbols):
            pieces.append((token.text, []))
        else:
            pieces[-1][1].append(token)
    return pieces


def is_bracketed(tokens: Sequence[Token]) -> bool:
    """Whether the first token is a bracket that the last one closes, round something."""
    inner = all(token.depth > tokens[0].depth for token in tokens[1:-1])
    return len(tokens) > 2 and tokens[0].is_symbol("(") and inner


def scan(formula: str, columns: Collection[str], is_lenient: bool = False) -> list[Token]:
    """Read the tokens, check the brackets, and resolve each name.

    If ``is_lenient``, a name that means nothing else is a column, listed or not.
    """
    tokens = _tokens(formula)
    resolved: list[Token] = []
    for position, token in enumerate(tokens):
        after_dot = position > 0 and tokens[position - 1].is_symbol(".")
        following = tokens[position + 1].text if position + 1 < len(tokens) else ""
        is_response = position == 0 and token.text == "cbind" and following == "("
        resolved += (
            [token] if after_dot or is_response else _resolve(formula, token, following, columns)
        )
        if not is_lenient and resolved[-1].kind == "column" and resolved[-1].column not in columns:
            raise fault(formula, [token], no_such_column(resolved[-1].column, columns))
    return resolved


def _tokens(formula: str) -> list[Token]:
    tokens: list[Token] = []
    opened: list[Token] = []
    for word in _TOKEN.finditer(formula):
        token = Token(kind=str(word.lastgroup), text=word.group(), start=word.start())
        if token.is_symbol(*_REFUSED_SYMBOLS):
            raise fault(formula, [token], _REFUSED_SYMBOLS[token.text])
        closes = token.is_symbol(*_CLOSING.values())
        if closes and (not opened or _CLOSING[opened.pop().text] != token.text):
            raise fault(formula, [token], "Unbalanced brackets: this one closes nothing.")
        tokens.append(replace(token, depth=len(opened)))
        if token.is_symbol(*_CLOSING):
            opened.append(token)
        if len(opened) > MAX_BRACKETS:
            message = f"Brackets are nested more deeply than the limit of {MAX_BRACKETS}."
            raise fault(formula, [token], message)
        if opened and opened[-1].text == "(":  # in square brackets, 1:3 is Python's slice
            _join_range(formula, tokens)
    if opened:
        raise fault(formula, opened[-1:], "Unbalanced brackets: this one is never closed.")
    return tokens


def _join_range(formula: str, tokens: list[Token]) -> None:
    """Make one token of R's 1:3 or -1:3, if the tokens end so."""
    if len(tokens) < 4 or not tokens[-2].is_symbol(":"):
        return
    if not tokens[-3].kind == tokens[-1].kind == "number" or tokens[-4].is_symbol("^", "**"):
        return
    is_signed = tokens[-4].is_symbol("-") and tokens[-5].is_symbol("(", ",", "=", "%in%")
    first, last = tokens[-3 - is_signed], tokens[-1]
    text = formula[first.start : last.start + len(last.text)]
    tokens[-3 - is_signed :] = [replace(first, kind="range", text=text)]


def _resolve(formula: str, token: Token, following: str, columns: Collection[str]) -> list[Token]:
    """Mark the token as a column where it is one. A column may share a function's name."""
    name = token.text
    if token.kind == "column":
        name = name[1:-1] if name[0] == "`" else name[2:-1].strip()[1:-1]
    elif token.kind != "name" or (following == "=" and token.depth):
        return [token]
    elif following == "(" or name not in columns:
        head, dot, attribute = name.partition(".")
        if name in {*CONSTANTS, *CONTRASTS} or (attribute and head == "np"):
            return [token]
        if following == "(" and name in FUNCTION_NAMES:
            return [token]
        if keyword.iskeyword(name) and token.depth:
            return [token]
        if dot and head in columns and token.depth + (following == "("):
            rest = replace(token, text=dot + attribute, start=token.start + len(head))
            return [replace(token, kind="column", text=head, column=head), rest]
        if following == "(":
            advice = f" {_ADVICE[name]}" if name in _ADVICE else ""
            advice = advice or nearest(name, FUNCTION_NAMES) or " Compute a column instead."
            raise fault(formula, [token], f"Formulas have no function {name!r}.{advice}")
    return [replace(token, kind="column", column=name)]


def quoted(column: str) -> str:
    """A column's name as a formula must spell it."""
    if column.isidentifier() and not keyword.iskeyword(column):
        return column
    return f"Q({column!r})" if "`" in column else f"`{column}`"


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
