"""An expression's tokens as its name and as Python, with R's operators and R's precedence."""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Sequence

import patsy

from hiercred.formula.syntax.tokens import Token

# R's ^ is a power, where Python's would be a silent xor. @ has the precedence that %in% needs.
_SYMBOLS = {"^": "**", "%%": "%", "%/%": "//", "%in%": "@", "!": "~", "&&": "&", "||": "|"}
# R's &, | and ! bind less tightly than a comparison. So do Python's words, but not its symbols.
_LOGICAL = {"&": " and ", "|": " or ", "~": " not "}
_SPECIALS = ("%%", "%/%", "%in%")  # in R they bind more tightly than * and /
_CLOSING = (")", "]", "}")


def spell(tokens: Sequence[Token], typed: Callable[[str], str]) -> tuple[str, str]:
    """The name, spaced as patsy spaces it, and the code. ``typed`` spells a column in the name."""
    # patsy sees a placeholder for each word, as it could not read a quoted column or 30L.
    words = [_placeholder(token, position) for position, token in enumerate(tokens)]
    outline = patsy.EvalFactor(" ".join(_bracket_specials(tokens, words))).code

    def in_name(position: int) -> str:
        token = tokens[position]
        if token.kind == "column":
            return typed(token.column)
        return token.text.removeprefix(".") if token.kind == "name" else token.text

    def fill(text: str, word: Callable[[int], str]) -> str:
        return re.sub(r"_(\d+)_", lambda placeholder: word(int(placeholder[1])), text).strip()

    name = fill(re.sub(r"\s*@\s*", " %in% ", outline), in_name)
    logic = re.sub("[&|~]", lambda symbol: _LOGICAL[symbol[0]], outline)
    return name, fill(logic, lambda position: _in_python(tokens, position))


def _placeholder(token: Token, position: int) -> str:
    if token.kind == "symbol":
        return _SYMBOLS.get(token.text, token.text)
    is_attribute = token.kind == "name" and token.text.startswith(".")
    return f"._{position}_" if is_attribute else f"_{position}_"


def _in_python(tokens: Sequence[Token], position: int) -> str:
    token = tokens[position]
    if token.kind == "column":
        return f"Q({token.column!r})"
    if token.kind == "number":
        return re.sub(r"^0+(?=\d)|L$", "", token.text)
    if token.kind == "range":
        ends = [float(end.replace(" ", "").removesuffix("L")) for end in token.text.split(":")]
        return "seq({:.17g}, {:.17g})".format(*ends)
    if token.kind != "name":
        return token.text
    if position + 1 < len(tokens) and tokens[position + 1].is_symbol("="):  # an argument's name
        return f"{token.text}_" if keyword.iskeyword(token.text) else token.text.replace(".", "_")
    return re.sub(r"^as\.", "as_", token.text).removeprefix(".")


def _bracket_specials(tokens: Sequence[Token], words: list[str]) -> list[str]:
    """5 * age %/% 5 gets the brackets with which R reads it."""
    for position, token in enumerate(tokens):
        if token.is_symbol(*_SPECIALS):
            first, last = (_operand_end(tokens, position, step) for step in (-1, 1))
            if first and tokens[first - 1].is_symbol("*", "/"):
                words[first], words[last] = f"({words[first]}", f"{words[last]})"
    return words


def _operand_end(tokens: Sequence[Token], start: int, step: int) -> int:
    """Going one way from an operator, the last token before one that binds less tightly."""
    depth, end = tokens[start].depth, start
    while 0 <= end + step < len(tokens):
        following = tokens[end + step].depth
        if following < depth or (following == depth and _is_looser(tokens, end + step)):
            break
        end += step
    return end


def _is_looser(tokens: Sequence[Token], position: int) -> bool:
    token = tokens[position]
    if token.is_symbol("+", "-") and position:  # a mere sign binds more tightly
        before = tokens[position - 1]
        return before.kind != "symbol" or before.is_symbol(*_CLOSING)
    if token.kind == "name":
        return keyword.iskeyword(token.text) and token.text.islower()
    tight = ("^", "**", ".", "(", "[", "{", *_CLOSING, *_SPECIALS)
    return token.kind == "symbol" and not token.is_symbol(*tight)
