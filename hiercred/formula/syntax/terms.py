"""Multiply out the operators between terms, as R does: ``a*b`` is ``a + b + a:b``."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

from hiercred.errors import FormulaError
from hiercred.formula.expressions.expression import Expression
from hiercred.formula.expressions.limits import MAX_COLUMNS, MAX_PRODUCTS
from hiercred.formula.syntax.tokens import Token, fault, is_bracketed, split

# Each term is a product of expressions. The empty product is the intercept.
Terms = tuple[tuple[Expression, ...], ...]
INTERCEPT_ONLY: Terms = ((),)

# Terms in the order of their first mention. A key has one bit for each of the term's expressions,
# so that a:b and b:a are one term.
_Sum = dict[int, tuple[Expression, ...]]
_CONDITIONS = ("<", "<=", ">", ">=", "==", "!=", "&", "!")


@dataclass(frozen=True)
class Summand:
    tokens: list[Token]
    is_added: bool


def summands(text: str, tokens: Sequence[Token]) -> list[Summand]:
    """Cut a sum at its signs. Signs in a row combine, as in ``x + -1``."""
    pieces: list[Summand] = []
    signs: list[str] = []
    for sign, piece in split(tokens, "+", "-"):
        signs.append(sign)
        if not piece:
            continue
        if pieces and "-" in signs[1:] and piece[0].kind != "number":
            raise fault(text, piece, "Two signs stand before this term. Keep one.")
        pieces.append(Summand(piece, signs.count("-") % 2 == 0))
        signs = []
    if signs:
        raise fault(text, tokens[-1:], "A term is missing after this sign.")
    return pieces


class Expansion:
    """Expands the sums of one formula, and gives up as soon as they are too long to fit."""

    def __init__(self, text: str, read: Callable[[list[Token]], Expression]) -> None:
        self._text, self._read = text, read
        self._bits: dict[Expression, int] = {}
        self._products = 0
        self._has_intercept = True

    def terms(self, pieces: Sequence[Summand]) -> Terms:
        """The intercept comes first, unless the last 0 or 1 among the terms takes it away."""
        self._has_intercept = True
        terms = tuple(self._sum(pieces, is_added=True).values())
        return INTERCEPT_ONLY * self._has_intercept + terms

    def _sum(self, pieces: Sequence[Summand], is_added: bool) -> _Sum:
        total: _Sum = {}
        for piece in pieces:
            terms = self._crossing(piece.tokens, is_added == piece.is_added)
            if piece.is_added:
                self._extend(total, terms)
            else:
                total = {key: term for key, term in total.items() if key not in terms}
        return total

    def _crossing(self, tokens: list[Token], is_added: bool) -> _Sum:
        (_, total), *others = self._operands(tokens, ("*", "/"), self._nesting, is_added)
        for symbol, terms in others:
            if symbol == "*":
                product = self._product(total, terms)
                self._extend(total, terms)
            else:
                product = self._product(_joined(total), terms)
            self._extend(total, product)
        return total

    def _nesting(self, tokens: list[Token], is_added: bool) -> _Sum:
        if _tests_membership(tokens):
            return self._variable(tokens)
        (_, total), *others = self._operands(tokens, ("%in%",), self._interaction, is_added)
        for _, terms in others:
            total = self._product(total, _joined(terms))
        return total

    def _interaction(self, tokens: list[Token], is_added: bool) -> _Sum:
        operands = self._operands(tokens, (":",), self._power, is_added)
        return reduce(self._product, (terms for _, terms in operands))

    def _power(self, tokens: list[Token], is_added: bool) -> _Sum:
        (_, base), *exponents = split(tokens, "^", "**")
        self._require(base, tokens)
        total = self._atom(base, is_added)
        for _, exponent in exponents:
            factors, newest = dict(total), total
            for _ in range(min(self._order(exponent, tokens), len(factors)) - 1):
                product = self._product(factors, newest)
                newest = {key: term for key, term in product.items() if key not in total}
                self._extend(total, newest)
        return total

    def _order(self, exponent: list[Token], whole: list[Token]) -> int:
        digits = "".join(t.text for t in exponent if not t.is_symbol("(", ")")).removesuffix("L")
        if not (digits.isdecimal() and len(exponent) in (1, 3) and float(digits) >= 1):
            message = "Between terms, ^ takes a positive whole number. For a power write I(x^2)."
            raise fault(self._text, whole, message)
        return int(min(float(digits), MAX_COLUMNS))

    def _atom(self, tokens: list[Token], is_added: bool) -> _Sum:
        if len(tokens) == 1 and tokens[0].kind == "number":
            value = float(tokens[0].text.removesuffix("L"))
            if value not in (0, 1):
                message = "The only numbers among terms are 0 and 1. Put arithmetic inside I(...)."
                raise fault(self._text, tokens, message)
            self._has_intercept = (value == 1) == is_added
            return {}
        if not is_bracketed(tokens):
            return self._variable(tokens)
        inner = tokens[1:-1]
        if len(split(inner, *_CONDITIONS)) > 1:  # they bind less tightly than + does
            return self._variable(inner)
        return self._sum(summands(self._text, inner), is_added)

    def _variable(self, tokens: list[Token]) -> _Sum:
        expression = self._read(tokens)
        return {self._bits.setdefault(expression, 1 << len(self._bits)): (expression,)}

    def _operands(
        self,
        tokens: list[Token],
        symbols: tuple[str, ...],
        expand: Callable[[list[Token], bool], _Sum],
        is_added: bool,
    ) -> list[tuple[str, _Sum]]:
        """The terms of each operand, with the symbol before it."""
        pieces = split(tokens, *symbols)
        operands = []
        for symbol, piece in pieces:
            self._require(piece, tokens)
            operands.append((symbol, terms := expand(piece, is_added)))
            if not terms and len(pieces) > 1:
                raise fault(self._text, piece, "This holds no term to interact with the others.")
        return operands

    def _require(self, piece: list[Token], whole: list[Token]) -> None:
        if not piece:
            raise fault(self._text, whole, "A term is missing beside an operator here.")

    def _product(self, left: _Sum, right: _Sum) -> _Sum:
        self._products += len(left) * len(right)
        if self._products > MAX_PRODUCTS:
            raise FormulaError(
                f"The formula multiplies more pairs of terms than the limit of {MAX_PRODUCTS:,}. "
                "Write out the interactions that you need."
            )
        product: _Sum = {}
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                if left_key | right_key not in product:
                    product[left_key | right_key] = _distinct([left_term, right_term])
            _check_length(product)
        return product

    def _extend(self, total: _Sum, terms: _Sum) -> None:
        for key, term in terms.items():
            total.setdefault(key, term)
        _check_length(total)


def _distinct(terms: Iterable[tuple[Expression, ...]]) -> tuple[Expression, ...]:
    return tuple(dict.fromkeys(expression for term in terms for expression in term))


def _joined(terms: _Sum) -> _Sum:
    """The one term that holds all the expressions of these."""
    return {reduce(or_, terms): _distinct(terms.values())}


def _tests_membership(tokens: list[Token]) -> bool:
    """Whether %in% has listed values on its right. With terms there it means nesting."""
    _, *others = split(tokens, "%in%")
    return any(right and all(t.kind != "column" for t in right) for _, right in others)


def _check_length(terms: _Sum) -> None:
    if len(terms) > MAX_COLUMNS:
        raise FormulaError(
            f"The formula is too large: it has more terms than the limit of {MAX_COLUMNS:,} "
            "columns. Each * doubles the terms; (a + b + c)^2 keeps to the pairs."
        )
