"""R's operators in Python's spelling, with R's precedence."""

from __future__ import annotations

import keyword
import re
from collections.abc import Sequence

from hiercred.formula.tokens import STRING, Token

# R's ^ is a power, where Python's would be a silent xor.
_SYMBOLS = {"^": "**", "%%": "%", "%/%": "//", "!": "~"}
# R's &, | and ! bind less tightly than a comparison. So do Python's words, but not its symbols.
_LOGICAL = {"&": " and ", "|": " or ", "~": " not "}
_STRING_OR_LOGICAL = re.compile(rf"{STRING}|[&|~]")
_DIVISIONS = ("%%", "%/%")
_CLOSING = (")", "]", "}")


def arithmetic(tokens: Sequence[Token], words: Sequence[str]) -> str:
    """Join the tokens' words. 5 * age %/% 5 gets the brackets with which R reads it."""
    words = [_SYMBOLS.get(word, word) for word in words]
    for position, token in enumerate(tokens):
        if token.is_symbol(*_DIVISIONS):
            first, last = (_operand_end(tokens, position, step) for step in (-1, 1))
            if first and tokens[first - 1].is_symbol("*", "/"):
                words[first], words[last] = f"({words[first]}", f"{words[last]})"
    return " ".join(words)


def logic(code: str) -> str:
    """Write the logical operators as words. This comes after patsy, which needs the symbols."""
    return _STRING_OR_LOGICAL.sub(lambda found: _LOGICAL.get(found[0], found[0]), code)


def _operand_end(tokens: Sequence[Token], start: int, step: int) -> int:
    """Going one way from a division, the last token before an operator that binds less tightly."""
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
    tight = ("^", "**", ".", "(", "[", "{", *_CLOSING, *_DIVISIONS)
    return token.kind == "symbol" and not token.is_symbol(*tight)
