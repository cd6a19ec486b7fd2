"""How large a formula and its design may be. Each limit is checked before the work is done."""

from __future__ import annotations

from hiercred.errors import DataError

MAX_COLUMNS = 2_000  # of a design, and so its terms too
MAX_ENTRIES = 250_000_000  # numbers in a design: 2 GB
MAX_SLOPES = 100  # coefficients of one random term
MAX_PRODUCTS = 5_000_000  # pairs of terms that a formula multiplies out, repeats included
MAX_BRACKETS = 40  # inside one another
MAX_OPERATIONS = 200  # of one expression, each on the result of the last
MAX_LISTED = 100_000  # values that seq(), cut() or interaction() lists
MAX_DEGREE = 25  # of a polynomial or a spline


def check_entries(what: str, columns: int, entries: int) -> None:
    """Refuse splines or polynomials whose values would not fit in memory."""
    if columns > MAX_COLUMNS:
        raise DataError(
            f"{what} would have {columns:,} columns, and the limit is {MAX_COLUMNS:,} for all "
            "terms together. Use fewer degrees of freedom."
        )
    if entries > MAX_ENTRIES:
        raise DataError(
            f"{what} would hold {entries:,} numbers in {columns:,} columns; the limit is "
            f"{MAX_ENTRIES:,}. Band or round the covariates, or use fewer degrees of freedom."
        )


def check_slopes(term: str, coefficients: int) -> None:
    if coefficients > MAX_SLOPES:
        raise DataError(
            f"Each level of {term} would have {coefficients:,} coefficients, and the limit is "
            f"{MAX_SLOPES}. For an effect of a factor within each group, write (1 | group:factor)."
        )
