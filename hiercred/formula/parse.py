"""Read an lme4-style formula into its response, fixed terms, offsets and random terms."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import patsy

from hiercred.errors import FormulaError
from hiercred.formula import operators
from hiercred.formula.expression import Expression
from hiercred.formula.tokens import Token, fault, scan

# Each term is a product of expressions. The empty product is the intercept.
Terms = tuple[tuple[Expression, ...], ...]
INTERCEPT_ONLY: Terms = ((),)


@dataclass(frozen=True)
class RandomTerm:
    grouping: tuple[str, ...]
    blocks: tuple[Terms, ...]  # coefficients are correlated within a block, not between blocks

    @property
    def name(self) -> str:
        return ":".join(self.grouping)

    @property
    def has_slopes(self) -> bool:
        return self.blocks != (INTERCEPT_ONLY,)

    def within(self, other: RandomTerm) -> bool:
        """Whether the formula nests this term in the other, or they are the same."""
        return set(other.grouping) <= set(self.grouping)


@dataclass(frozen=True, kw_only=True)
class Formula:
    text: str
    response: Expression
    fixed: Terms
    offsets: tuple[Expression, ...]
    random: tuple[RandomTerm, ...]  # from the top down

    @property
    def expressions(self) -> list[Expression]:
        """Every expression on the right, slopes and offsets included."""
        blocks = [self.fixed, *(block for term in self.random for block in term.blocks)]
        found = [expression for block in blocks for term in block for expression in term]
        return list(dict.fromkeys([*found, *self.offsets]))

    @property
    def covariates(self) -> list[str]:
        return columns_of(self.expressions)

    @property
    def grouping(self) -> list[str]:
        """The columns that label groups."""
        return list(dict.fromkeys(name for term in self.random for name in term.grouping))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.response.columns, *self.covariates, *self.grouping]))

    def finest(self) -> int | None:
        """The position of the term that refines all the others, if there is one."""
        if self.random and all(map(self.random[-1].within, self.random)):
            return len(self.random) - 1
        return None

    def lineage(self, position: int) -> list[int]:
        """The positions of a term's parents and of the term itself."""
        return [i for i, other in enumerate(self.random) if self.random[position].within(other)]

    def hierarchies(self) -> list[list[int]]:
        """Split the terms into hierarchies of nested ones, each from the top down.

        A term with two parents (``a:b`` beside ``a`` and ``b``) or with a sibling starts a
        hierarchy of its own. The result does not depend on the order of the terms.
        """
        parent: dict[int, int] = {}
        for child in range(len(self.random)):
            above = self.lineage(child)[:-1]
            if above and self.lineage(above[-1]) == above:
                parent[child] = above[-1]
        hierarchies: dict[int, list[int]] = {}
        for term in range(len(self.random)):
            only_child = list(parent.values()).count(parent.get(term, -1)) == 1
            hierarchies[term] = [*hierarchies.pop(parent[term]), term] if only_child else [term]
        grouping = [sorted(term.grouping) for term in self.random]
        return sorted(hierarchies.values(), key=lambda c: (len(grouping[c[0]]), grouping[c[0]]))


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def parse(text: str, columns: Iterable[object]) -> Formula:
    """Read a formula against the names of the data's columns. No part of it is evaluated."""
    if not isinstance(text, str):
        raise FormulaError(
            "The first argument is the formula, such as 'y ~ (1 | g)', not a "
            f"{type(text).__name__}."
        )
    return _parse(text, tuple(name for name in columns if isinstance(name, str)))


@lru_cache(maxsize=256)
def _parse(text: str, columns: tuple[str, ...]) -> Formula:
    return _Reader(text, scan(text, columns)).formula()


def _split(tokens: Sequence[Token], depth: int, *symbols: str) -> list[tuple[str, list[Token]]]:
    """Cut at the symbols that stand at this depth. Each piece comes with the symbol before it."""
    pieces: list[tuple[str, list[Token]]] = [("", [])]
    for token in tokens:
        if token.depth == depth and token.is_symbol(*symbols):
            pieces.append((token.text, []))
        else:
            pieces[-1][1].append(token)
    return pieces


def _is_bracketed(tokens: Sequence[Token]) -> bool:
    """Whether the first token is a bracket that the last one closes."""
    inner = all(token.depth > tokens[0].depth for token in tokens[1:-1])
    return len(tokens) > 2 and tokens[0].is_symbol("(") and inner


class _Reader:
    """patsy reads the fixed part, with a placeholder for each column, which it could not quote."""

    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text, self.tokens = text, tokens
        self.typed = {t.column: t.text for t in reversed(tokens) if t.kind == "column"}
        self.columns = list(self.typed)

    def formula(self) -> Formula:
        sides = _split(self.tokens, 0, "~")
        if len(sides) != 2 or not sides[0][1] or not sides[1][1]:
            raise fault(
                self.text, self.tokens, "A formula reads 'response ~ terms', as in y ~ (1 | g)."
            )
        (_, left), (_, right) = sides
        if len(_split(left, 0, "+", "-", "*", "/", ":", "^", "**", "|")) > 1:
            raise fault(self.text, left, "Put arithmetic in the response inside I(...).")
        fixed: list[Token] = []
        offsets: list[Expression] = []
        random: dict[frozenset[str], RandomTerm] = {}
        for position, (sign, piece) in enumerate(_split(right, 0, "+", "-")):
            is_random = _is_bracketed(piece) and len(_split(piece, 1, "|", "||")) > 1
            is_offset = bool(piece) and piece[0].text == "offset" and _is_bracketed(piece[1:])
            if (is_random or is_offset) and sign == "-":
                raise fault(self.text, piece, "This term can be added, but not subtracted.")
            if is_random:
                self._add_random(piece, random)
            elif is_offset:
                offsets.append(self._expression(piece[2:-1]))
            elif piece or position:
                if not piece and position == len(_split(right, 0, "+", "-")) - 1:
                    raise fault(self.text, right[-1:], "A term is missing after this sign.")
                fixed += [
                    Token(kind="symbol", text=sign or "+", start=(piece or right)[0].start),
                    *piece,
                ]
        terms = sorted(random.values(), key=lambda term: len(term.grouping))
        names = [term.name for term in terms]
        if "Residual" in names or len(set(names)) < len(names):
            raise FormulaError(
                f"The terms {names} need distinct names, none of them 'Residual'. Rename a column."
            )
        return Formula(
            text=self.text,
            response=self._expression(left),
            fixed=self._terms(fixed),
            offsets=tuple(offsets),
            random=tuple(terms),
        )

    def _add_random(self, piece: list[Token], found: dict[frozenset[str], RandomTerm]) -> None:
        sides = _split(piece[1:-1], 1, "|", "||")
        if len(sides) != 2 or not sides[0][1] or not sides[1][1]:
            raise fault(self.text, piece, "A random term reads (1 | group) or (1 + x | group).")
        (_, left), (bar, right) = sides
        terms = self._terms([Token(kind="symbol", text="+", start=left[0].start), *left])
        if not terms:
            raise fault(self.text, piece, "This random term has no coefficient.")
        blocks = tuple((term,) for term in terms) if bar == "||" else (terms,)
        grouping: tuple[str, ...] = ()
        for _, level in _split(right, 1, "/"):
            grouping += tuple(self._group(part, right) for _, part in _split(level, 1, ":"))
            earlier = found.get(frozenset(grouping), RandomTerm(grouping, ()))
            every = [term for block in (*earlier.blocks, *blocks) for term in block]
            if len(set(grouping)) < len(grouping) or len(set(every)) < len(every):
                raise fault(self.text, piece, f"The term {earlier.name!r} is given twice.")
            merged = sorted((*earlier.blocks, *blocks), key=lambda block: () not in block)
            found[frozenset(grouping)] = RandomTerm(earlier.grouping, tuple(merged))

    def _group(self, tokens: list[Token], whole: list[Token]) -> str:
        if len(tokens) == 4 and tokens[0].text in ("C", "factor") and _is_bracketed(tokens[1:]):
            tokens = tokens[2:3]
        if len(tokens) != 1 or tokens[0].kind != "column":
            raise fault(
                self.text,
                whole,
                "Groups are columns joined by / (nested) or : (combined). For crossed factors "
                "write (1 | a) + (1 | b) + (1 | a:b).",
            )
        return tokens[0].column

    def _source(self, tokens: Sequence[Token]) -> str:
        """The tokens as Python."""
        words = [
            f"_c{self.columns.index(t.column)}_" if t.kind == "column" else t.text for t in tokens
        ]
        return operators.arithmetic(tokens, words)

    def _terms(self, tokens: list[Token]) -> Terms:
        in_call = 0
        for before, token in zip([tokens[0], *tokens], tokens, strict=False) if tokens else ():
            if in_call and token.depth < in_call:
                in_call = 0
            elif not in_call and token.is_symbol("(") and before.kind == "name":
                in_call = token.depth + 1
            if token.is_symbol("|", "||") and not in_call:
                message = "A random term stands alone in its own brackets: y ~ x + (1 | g)."
                raise fault(self.text, [token], message)
            if token.kind == "name" and token.text == "offset":
                raise fault(self.text, [token], "offset(...) stands alone in the fixed part.")
            if token.is_symbol(".") and not in_call and not before.is_symbol(")"):
                raise fault(self.text, [token], "'.' is not supported: name each column.")
        description = self._ask_patsy(patsy.ModelDesc.from_formula, tokens, "1 ")
        return tuple(
            tuple(self._restore(factor.code, tokens) for factor in term.factors)
            for term in description.rhs_termlist
        )

    def _expression(self, tokens: list[Token]) -> Expression:
        return self._restore(self._ask_patsy(patsy.EvalFactor, tokens).code, tokens)

    def _ask_patsy(self, read: Callable[[str], Any], tokens: list[Token], before: str = "") -> Any:
        try:
            return read(before + self._source(tokens))
        except Exception as error:  # on some stray symbols patsy fails an assertion
            detail = getattr(error, "message", "it is not valid syntax")
            raise fault(self.text, tokens, f"Cannot read this part: {detail}.") from None

    def _restore(self, source: str, tokens: list[Token]) -> Expression:
        """Put the columns back: as typed in the name, and as Q("...") in the code."""
        pieces = re.split(r"\b_c(\d+)_\b", source)
        used = [self.columns[int(number)] for number in pieces[1::2]]
        name, code = list(pieces), list(pieces)
        name[1::2] = [self.typed[column] for column in used]
        code[1::2] = [f"Q({column!r})" for column in used]
        python = operators.logic("".join(code))
        expression = Expression("".join(name), python.strip(), tuple(dict.fromkeys(used)))
        try:
            ast.parse(expression.code, mode="eval")
        except SyntaxError:
            message = f"Cannot read {expression.name!r}. Put backticks round a name with spaces."
            raise fault(self.text, tokens, message) from None
        if not used:
            raise fault(self.text, tokens, f"{expression.name} uses no column of the data.")
        return expression
