"""The dot of ``y ~ . - a``, and the rewriting of a formula's bare columns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

from hiercred.formula.syntax.terms import Summand, summands
from hiercred.formula.syntax.tokens import Token, quoted, scan, split


def dot_columns(text: str, columns: Iterable[object]) -> list[str] | None:
    """The columns that the formula names nowhere, if it has a dot; otherwise None."""
    names = [name for name in dict.fromkeys(columns) if isinstance(name, str)]
    if not isinstance(text, str) or not any(map(_is_dot, _right_side(text, scan(text, names)))):
        return None
    named = {token.column for token in scan(text, names) if token.kind == "column"}
    return [name for name in names if name and name not in named]


def with_dot_limited(text: str, columns: Iterable[object], allowed: Collection[str]) -> str:
    """The formula whose dot, if it has one, stands only for columns that are allowed."""
    others = [name for name in dot_columns(text, columns) or () if name not in allowed]
    return " - ".join([text, *map(quoted, others)])


def without_dot(text: str, columns: Collection[str], chosen: Sequence[str]) -> str:
    """The formula with these columns in the place of its dot, and none subtracted from that."""
    tokens = scan(text, columns, is_lenient=True)
    right = _right_side(text, tokens)
    if not any(map(_is_dot, right)):
        return text
    added = {t.column for piece in right if piece.is_added for t in _bare_columns(piece) or ()}
    pieces: list[tuple[bool, str]] = []
    for piece in right:
        if _is_dot(piece):
            pieces += [(True, quoted(name)) for name in chosen]
        elif piece.is_added or (bare := _bare_columns(piece)) is None:
            pieces.append((piece.is_added, _typed(text, piece.tokens)))
        else:
            pieces += [(False, token.text) for token in bare if token.column in added]
    return _joined(text, tokens, pieces)


def with_terms_for(text: str, columns: Collection[str], terms: Mapping[str, str | None]) -> str:
    """The formula with each of these bare columns as its term, or gone, and the rest as typed."""
    tokens, pieces = scan(text, columns), []
    for piece in _right_side(text, tokens):
        bare = _bare_columns(piece)
        own: list[str | None] = [_typed(text, piece.tokens)]
        if bare is not None:
            own = [terms.get(token.column, token.text) for token in bare]
        pieces += [(piece.is_added, term) for term in own if term is not None]
    return _joined(text, tokens, pieces)


def _right_side(text: str, tokens: list[Token]) -> list[Summand]:
    """Nothing, for a text that the parser will refuse."""
    sides = split(tokens, "~")
    return summands(text, sides[1][1]) if len(sides) == 2 and sides[0][1] and sides[1][1] else []


def _is_dot(piece: Summand) -> bool:
    return piece.is_added and len(piece.tokens) == 1 and piece.tokens[0].is_symbol(".")


def _bare_columns(piece: Summand) -> list[Token] | None:
    """Its columns, if it is one column or a bracketed sum of them."""
    if all(token.kind == "column" or token.is_symbol("(", ")", "+") for token in piece.tokens):
        return [token for token in piece.tokens if token.kind == "column"]
    return None


def _typed(text: str, tokens: Sequence[Token]) -> str:
    return text[tokens[0].start : tokens[-1].start + len(tokens[-1].text)]


def _joined(text: str, tokens: list[Token], pieces: Sequence[tuple[bool, str]]) -> str:
    right = "".join((" + " if is_added else " - ") + term for is_added, term in pieces)
    return f"{_typed(text, split(tokens, '~')[0][1])} ~ {right.removeprefix(' + ').strip() or 1}"
