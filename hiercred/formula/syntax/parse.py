"""Read an lme4-style formula into its response, fixed terms, offsets and random terms."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from hiercred.errors import FormulaError
from hiercred.formula.expressions.expression import Expression, Share
from hiercred.formula.expressions.syntax_tree import read_tree
from hiercred.formula.syntax import operators
from hiercred.formula.syntax.terms import INTERCEPT_ONLY, Expansion, Summand, Terms, summands
from hiercred.formula.syntax.tokens import Token, fault, is_bracketed, scan, split

_LABELLING = ("C", "factor", "as.factor", "interaction")  # what they do, grouping does anyway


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
        factors = [expression for block in blocks for term in block for expression in term]
        return list(dict.fromkeys([*factors, *self.offsets]))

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
    return _Reader(text, scan(text, dict.fromkeys(columns))).formula()


def parse_leniently(text: str, columns: Collection[str]) -> Formula:
    """Read a formula in which a name that means nothing else is a column, listed or not."""
    return _Reader(text, scan(text, columns, is_lenient=True)).formula()


def parse_saved(text: str, columns: Collection[str]) -> Formula:
    """Read the formula of a saved fit, which lists no column that only a subtracted term has."""
    formula = parse_leniently(text, columns)
    return formula if set(formula.columns) <= set(columns) else parse(text, columns)


def parse_expression(text: str, columns: Iterable[str]) -> Expression:
    """Read one expression, such as the name of a variable."""
    tokens = scan(f"({text})", dict.fromkeys(columns))
    return _Reader(f"({text})", tokens).expression(tokens[1:-1])


def _only_labels(tokens: list[Token]) -> bool:
    """Whether it is the likes of factor(x), without options, which changes no group."""
    if not (tokens and tokens[0].text in _LABELLING and is_bracketed(tokens[1:])):
        return False
    inner = tokens[2:-1]
    return all(
        t.kind == "column" or t.text in _LABELLING or t.is_symbol("(", ")", ":", ",") for t in inner
    )


class _Reader:
    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text, self.tokens = text, tokens
        self.typed = {t.column: t.text for t in reversed(tokens) if t.kind == "column"}
        if self.typed.get("Intercept") == "Intercept":  # the coefficients need distinct names
            self.typed["Intercept"] = "`Intercept`"
        self.expansion = Expansion(text, self.expression)

    def formula(self) -> Formula:
        sides = split(self.tokens, "~")
        if len(sides) != 2 or not sides[0][1] or not sides[1][1]:
            raise fault(
                self.text, self.tokens, "A formula reads 'response ~ terms', as in y ~ (1 | g)."
            )
        (_, left), (_, right) = sides
        if len(split(left, "+", "-", "*", "/", ":", "^", "**", "|")) > 1:
            raise fault(self.text, left, "Put arithmetic in the response inside I(...).")
        fixed: list[Summand] = []
        offsets: list[Expression] = []
        random: dict[frozenset[str], RandomTerm] = {}
        for summand in summands(self.text, right):
            piece = summand.tokens
            while is_bracketed(piece) and is_bracketed(piece[1:-1]):
                piece = piece[1:-1]
            is_random = is_bracketed(piece) and len(split(piece[1:-1], "|", "||")) > 1
            is_offset = piece[0].text == "offset" and is_bracketed(piece[1:])
            if (is_random or is_offset) and not summand.is_added:
                raise fault(self.text, piece, "This term can be added, but not subtracted.")
            if is_random:
                self._add_random(piece, random)
            elif is_offset:
                offsets.append(self.expression(piece[2:-1]))
            else:
                fixed.append(summand)
        terms = sorted(random.values(), key=lambda term: len(term.grouping))
        names = [term.name for term in terms]
        if "Residual" in names or len(set(names)) < len(names):
            raise FormulaError(
                f"The terms {names} need distinct names, none of them 'Residual'. Rename a column."
            )
        return Formula(
            text=self.text,
            response=self._response(left),
            fixed=self._terms(fixed),
            offsets=tuple(dict.fromkeys(offsets)),
            random=tuple(terms),
        )

    def _response(self, tokens: list[Token]) -> Expression:
        if not (tokens[0].text == "cbind" and is_bracketed(tokens[1:])):
            return self.expression(tokens)
        counts = [own for _, own in split(tokens[2:-1], ",")]
        if len(counts) != 2 or not all(counts):
            raise fault(self.text, tokens, "Write two counts: cbind(successes, failures).")
        return Share.of(*map(self.expression, counts))

    def _add_random(self, piece: list[Token], random: dict[frozenset[str], RandomTerm]) -> None:
        sides = split(piece[1:-1], "|", "||")
        if len(sides) != 2 or not sides[0][1] or not sides[1][1]:
            raise fault(self.text, piece, "A random term reads (1 | group) or (1 + x | group).")
        (_, left), (bar, right) = sides
        terms = self._terms(summands(self.text, left))
        if not terms:
            raise fault(self.text, piece, "This random term has no coefficient.")
        blocks = tuple((term,) for term in terms) if bar == "||" else (terms,)
        grouping: tuple[str, ...] = ()
        for _, level in split(right, "/"):
            grouping += self._grouping(split(level, ":"), right)
            earlier = random.get(frozenset(grouping), RandomTerm(grouping, ()))
            every = [frozenset(term) for block in (*earlier.blocks, *blocks) for term in block]
            if len(set(grouping)) < len(grouping) or len(set(every)) < len(every):
                raise fault(self.text, piece, f"The term {earlier.name!r} is given twice.")
            merged = sorted((*earlier.blocks, *blocks), key=lambda block: () not in block)
            random[frozenset(grouping)] = RandomTerm(earlier.grouping, tuple(merged))

    def _grouping(
        self, parts: list[tuple[str, list[Token]]], whole: list[Token]
    ) -> tuple[str, ...]:
        columns: tuple[str, ...] = ()
        for _, tokens in parts:
            if len(tokens) == 1 and tokens[0].kind == "column":
                columns += (tokens[0].column,)
            elif is_bracketed(tokens):
                columns += self._grouping(split(tokens[1:-1], ":"), whole)
            elif _only_labels(tokens):
                between = "," if tokens[0].text == "interaction" else ":"
                columns += self._grouping(split(tokens[2:-1], between), whole)
            else:
                self._refuse_computed_group(tokens)
                raise fault(
                    self.text,
                    whole,
                    "Groups are columns joined by / (nested) or : (combined). For crossed factors "
                    "write (1 | a) + (1 | b) + (1 | a:b).",
                )
        return columns

    def _refuse_computed_group(self, tokens: list[Token]) -> None:
        columns = [token for token in tokens if token.kind == "column"]
        if not (columns and tokens[0].kind == "name" and is_bracketed(tokens[1:])):
            return
        call, column = self.text[tokens[0].start : tokens[-1].start + 1], columns[0].column
        computed = f"pd.cut(data[{column!r}], ...)" if tokens[0].text == "cut" else "..."
        message = (
            f"A group is a column, and {call} is computed. Make it one with "
            f"data.assign(band={computed}), and write band in its place. Or write a shrunk table, "
            f"shrink({call}) or shrink({call}, other), in glm, glmc or glmm."
        )
        raise fault(self.text, tokens, message)

    def _terms(self, pieces: Sequence[Summand]) -> Terms:
        for piece in pieces:
            self._check_placement(piece.tokens)
        return self.expansion.terms(pieces)

    def _check_placement(self, tokens: list[Token]) -> None:
        """Refuse what has no place among the terms."""
        in_call = 0
        for before, token in zip([tokens[0], *tokens], tokens, strict=False):
            if in_call and token.depth < in_call:
                in_call = 0
            elif not in_call and token.is_symbol("(") and before.kind == "name":
                in_call = token.depth + 1
            if token.is_symbol("|", "||") and not in_call:
                message = "A random term stands alone in its own brackets: y ~ x + (1 | g)."
                raise fault(self.text, [token], message)
            if token.kind == "name" and token.text == "offset":
                raise fault(self.text, [token], "offset(...) stands alone in the fixed part.")
            if token.is_symbol(".") and not in_call and not before.is_symbol(")", "]"):
                message = (
                    "'.' is for search only, where it stands alone among the terms, as in "
                    "y ~ . - a. Here, name each column."
                )
                raise fault(self.text, [token], message)

    def expression(self, tokens: list[Token]) -> Expression:
        used = tuple(dict.fromkeys(token.column for token in tokens if token.kind == "column"))
        if len(tokens) == len(used) == 1:
            return Expression(self.typed[used[0]], f"Q({used[0]!r})", used)
        try:
            name, code = operators.spell(tokens, self.typed.__getitem__)
        except Exception:  # on some stray symbols patsy fails an assertion
            raise fault(self.text, tokens, "Cannot read this: it is not valid syntax.") from None
        try:
            read_tree(code)
        except SyntaxError:
            message = f"Cannot read {name!r}. Put backticks round a name with spaces."
            raise fault(self.text, tokens, message) from None
        except FormulaError as error:
            raise fault(self.text, tokens, str(error)) from None
        if not used:
            raise fault(self.text, tokens, f"{name} uses no column of the data.")
        return Expression(name, code, used)
