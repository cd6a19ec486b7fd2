"""`Premium`: one formula from the perils' tariffs to the price that is charged."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from hiercred.errors import HiercredError, choose
from hiercred.io.files import Destination, File
from hiercred.io.report import Report
from hiercred.premium import arguments, balancing, storage, summary, workbook
from hiercred.premium.memory import InMemory
from hiercred.premium.recipe import Recipe
from hiercred.results.pricer import Target
from hiercred.tariff import pricing
from hiercred.tariff.export import engines
from hiercred.tariff.tariff import Tariff


class Premium:
    """The whole premium, from the tariffs of any number of perils. It never changes.

    Per unit of exposure, the technical premium is (Σ cover · trend · peril + fixed) / (1 -
    variable). That times the `off_balance` is held within the limits, then raised to the minimum,
    and then rounded.

    Parameters
    ----------
    perils : Tariff or mapping
        The tariff of each peril's loss cost, by name. A single tariff is called "peril".
    covers : mapping, optional
        From a peril to the column that says whether it is bought: True or False, 1 or 0, or "yes"
        or "no". A condition such as "I(glass_premium > 0)" will do too. A row needs no price for a
        peril that it has not bought. Every row has the perils that are not listed.
    trend : float or mapping
        A factor on the loss cost, such as 1.05, or one per peril. A peril that is not listed has 1.
    fixed : float
        The expense per unit of exposure.
    variable : float
        The expenses and the profit that are a share of the premium, such as 0.25.
    current : str, optional
        The column of current premiums per unit of exposure. Where it is blank, no limit applies.
    limits : pair of float, optional
        The least and the greatest change from ``current``, such as (-0.1, 0.15). Either may be
        None.
    minimum : float, optional
        The least premium. It prevails over the limits.
    decimals : int, optional
        Round the premium to this many decimals. A half goes up.
    rounding : {"nearest", "within"}
        The nearest rounded premium may pass a limit or fall below the minimum, and the summary
        counts such rows. With "within" they are rounded the other way.

    Examples
    --------
    >>> damage = hc.Tariff(200, {"area": {"city": 1.25, "rural": 1.0}})
    >>> perils = {"damage": damage, "glass": hc.Tariff(20, {})}
    >>> premium = hc.Premium(perils, covers={"glass": "has_glass"}, fixed=30, variable=0.2)
    >>> premium.predict({"area": "city", "has_glass": [True, False]}).tolist()
    [375.0, 350.0]
    """

    def __init__(
        self,
        perils: Tariff | Mapping[str, Tariff],
        *,
        covers: Mapping[str, str] | None = None,
        trend: float | Mapping[str, float] = 1,
        fixed: float = 0,
        variable: float = 0,
        current: str | None = None,
        limits: tuple[float | None, float | None] | None = None,
        minimum: float | None = None,
        decimals: int | None = None,
        rounding: str = "nearest",
    ) -> None:
        perils = {"peril": perils} if isinstance(perils, Tariff) else perils
        is_named = isinstance(perils, Mapping) and all(isinstance(n, str) and n for n in perils)
        if not (is_named and perils and all(isinstance(t, Tariff) for t in perils.values())):
            raise HiercredError(
                'perils must be a Tariff, or map names to tariffs, as in {"damage": damage}. '
                "Tariff.from_fits makes a tariff of a fit."
            )
        self._recipe = arguments.read_recipe(
            {name: tariff._plan for name, tariff in perils.items()},
            covers=covers,
            trend=trend,
            fixed=fixed,
            variable=variable,
            current=current,
            limits=limits,
            minimum=minimum,
            decimals=decimals,
            rounding=rounding,
        )
        arguments.warn_of_slips(self._recipe)

    @classmethod
    def _of(cls, recipe: Recipe) -> Premium:
        premium = cls.__new__(cls)
        premium._recipe = recipe
        return premium

    @property
    def perils(self) -> dict[str, Tariff]:
        """Each peril's tariff."""
        return {name: Tariff._of(peril.plan) for name, peril in self._recipe.perils.items()}

    @property
    def covers(self) -> dict[str, str]:
        """For each peril that is optional, the column or condition that says if it is bought."""
        return {name: p.cover.text for name, p in self._recipe.perils.items() if p.cover}

    @property
    def trend(self) -> dict[str, float]:
        """Each peril's trend factor."""
        return {name: peril.trend for name, peril in self._recipe.perils.items()}

    @property
    def fixed(self) -> float:
        """The expense per unit of exposure."""
        return self._recipe.fixed

    @property
    def variable(self) -> float:
        """The expenses and the profit that are a share of the premium."""
        return self._recipe.variable

    @property
    def off_balance(self) -> float:
        """The factor on the technical premium that `balance` found; 1 before that."""
        return self._recipe.off_balance

    @property
    def current(self) -> str | None:
        """The column of current premiums."""
        return self._recipe.current

    @property
    def limits(self) -> tuple[float | None, float | None] | None:
        """The least and the greatest change from the current premium."""
        return self._recipe.limits

    @property
    def minimum(self) -> float | None:
        """The least premium."""
        return self._recipe.minimum

    @property
    def decimals(self) -> int | None:
        """The decimals to which the premium is rounded."""
        return self._recipe.decimals

    @property
    def rounding(self) -> str:
        """Whether premiums are rounded to the "nearest", or "within" the limits and the minimum."""
        return self._recipe.rounding

    def predict(
        self, data: Any, *, terms: Iterable[str] | None = None, unseen: str = "parent"
    ) -> pd.Series:
        """Price rows.

        Parameters
        ----------
        data : DataFrame
            From pandas or Polars, or a PyArrow table. For a lazy source, see `price`.
        terms, unseen : optional
            As for `Tariff.predict`. They apply to the tables of every peril.

        Returns
        -------
        Series
            One premium per row and per unit of exposure, on the input's index.

        Examples
        --------
        >>> premium = hc.Premium(hc.Tariff(200, {}), current="last", limits=(-0.25, 0.25))
        >>> premium.predict({"last": [100, 190, None]}).tolist()
        [125.0, 200.0, 200.0]
        """
        choose("unseen", unseen, ("parent", "raise"))
        recipe = self._recipe if terms is None else self._recipe.with_terms(terms)
        rows = pricing.read_rows(recipe, data, "predict")
        premiums = recipe.express(InMemory(rows, unseen))
        return pd.Series(premiums, rows.frame.index.copy(), copy=False)

    def explain(self, data: Any) -> pd.DataFrame:
        """Show every step from the perils to each row's premium.

        Parameters
        ----------
        data : DataFrame
            The rows to price.

        Returns
        -------
        DataFrame
            A column per peril, with its cover and its trend, and their sum in ``risk``. Then the
            premium after each step: ``technical``, ``balanced``, ``limited``, ``floored`` (raised
            to the minimum) and the rounded ``premium``. ``held`` names the last limit that moved
            it, and ``unseen`` the tables that gave the row their default.

        Examples
        --------
        >>> premium = hc.Premium(hc.Tariff(200, {}), fixed=40, current="last", limits=(None, 0.25))
        >>> premium.explain({"last": [160]})[["risk", "technical", "limited", "premium", "held"]]
            risk  technical  limited  premium         held
        0  200.0      240.0    200.0    200.0  upper limit
        """
        return summary.explain(self._recipe, pricing.read_rows(self._recipe, data, "explain"))

    def balance(self, data: Any, *, weights: Any = None, total: float | None = None) -> Premium:
        """Make a new premium, whose `off_balance` brings in a total under the limits and minimum.

        Parameters
        ----------
        data : DataFrame
            The book of business.
        weights : str or array, optional
            The exposure. By default the weights that the tariffs were built with, or else none.
        total : float, optional
            The total premium. By default that of the technical premiums. Rounded premiums come as
            near to it as their steps allow.

        Returns
        -------
        Premium
            Its summary says how many policies each limit holds, and what that costs.

        Examples
        --------
        >>> premium = hc.Premium(hc.Tariff(200, {}), current="last", limits=(None, 0.25))
        >>> book = {"last": [128, 200]}
        >>> premium.balance(book).predict(book).round(6).tolist()
        [160.0, 240.0]
        """
        book = balancing.read_policies(self._recipe, data, weights, "balance")
        return self._of(balancing.balance(self._recipe, book, total))

    def summary(self, data: Any = None, *, weights: Any = None) -> Report:
        """Report the formula's parameters, the policies that each limit holds, and their cost.

        Parameters
        ----------
        data : DataFrame, optional
            The book on which the limits are measured. By default the one that `balance` saw.
        weights : str or array, optional
            Its exposure, as for `balance`.

        Returns
        -------
        Report
            It prints, and has its DataFrames in ``tables``.

        Examples
        --------
        >>> premium = hc.Premium(hc.Tariff(200, {}), current="last", limits=(None, 0.25))
        >>> premium.summary({"last": [128, 200]}).tables["Held by a limit"][["policies", "cost"]]
                     policies  cost
        upper limit         1  40.0
        """
        recipe = self._recipe
        if data is None:
            if weights is not None:
                raise HiercredError("weights= are those of data=, which is missing.")
            return summary.summarise(recipe, recipe.outcome)
        book = balancing.read_policies(recipe, data, weights, "summary")
        technical = recipe.technical(InMemory(book.rows))
        return summary.summarise(recipe, balancing.measure(recipe, book, technical))

    def price(self, source: Any, name: str = "premium") -> Any:
        """Add the premium to a table, in the table's own kind.

        Parameters
        ----------
        source : table
            From pandas, Polars, PyArrow, DuckDB or Spark. A lazy source stays lazy, and a row that
            `predict` would refuse gets a null there. DuckDB and Spark may reorder the rows.
        name : str
            The new column, which the source must not have.

        Returns
        -------
        DataFrame or lazy source

        Examples
        --------
        >>> premium = hc.Premium(hc.Tariff(200, {"area": {"city": 1.25}}), fixed=30)
        >>> premium.price(pd.DataFrame({"area": ["city"]}))
           area  premium
        0  city    280.0
        """
        return engines.price(self._recipe, source, name)

    def to_sql(
        self, table: str | Sequence[str], dialect: str = "ansi", *, name: str = "premium"
    ) -> str:
        """Write one SELECT that adds the premium. It is NULL where `predict` would refuse a row.

        Parameters
        ----------
        table : str or list of str
            The table or view, such as "quotes" or "sales.quotes". Each part is quoted; pass them
            as a list if one has a dot in it.
        dialect : {"ansi", "duckdb", "postgresql", "spark"}
            SQLite runs "ansi".
        name : str
            The new column. The query fails if the table has a column of that name already.

        Returns
        -------
        str

        Examples
        --------
        >>> import duckdb
        >>> quotes = pd.DataFrame({"area": ["city"]})
        >>> premium = hc.Premium(hc.Tariff(200, {"area": {"city": 1.25}}), fixed=30)
        >>> duckdb.sql(premium.to_sql("quotes", "duckdb")).fetchall()
        [('city', 280.0)]
        """
        return engines.to_sql(self._recipe, table, dialect, name)

    def to_excel(self, path: Destination, *, quotes: Any = None) -> None:
        """Write a workbook with the parameters and each peril's tables. This needs ``excel``.

        Parameters
        ----------
        path : str, Path or binary file
            The .xlsx file. `Tariff.read_excel` reads a peril's tariff back from it.
        quotes : DataFrame, optional
            Rows for a sheet of test quotes, whose formulas work out every step.

        Examples
        --------
        >>> premium = hc.Premium(hc.Tariff(200, {"area": {"city": 1.25}}), fixed=30)
        >>> premium.to_excel("premium.xlsx", quotes={"area": ["city"]})
        """
        workbook.to_excel(self._recipe, path, quotes)

    def save(self, path: File) -> None:
        """Write the premium and its tariffs as versioned JSON, without any policy rows.

        Parameters
        ----------
        path : str, Path or open file
            The file, which `hiercred.load` reads in this and every later release.

        Examples
        --------
        >>> hc.Premium(hc.Tariff(200, {}), fixed=30).save("premium.json")
        >>> hc.load("premium.json").fixed
        30.0
        """
        storage.save(self._recipe, path)

    def _target(self) -> Target:
        """Several perils name no response, since only the user knows which column is their sum."""
        targets = [tariff._target() for tariff in self.perils.values()]
        weights = {plan.weights for plan in self._recipe.plans if plan.names_weights}
        is_known = len(weights) < 2 and not any(target.recall_weights for target in targets)
        return Target(
            response=targets[0].response if len(targets) == 1 else None,
            weights=next(iter(weights), None) if is_known else None,
            columns=tuple(self._recipe.columns),
            offsets=tuple(self._recipe.units),
            recall_weights=None if is_known else partial(balancing.default_weights, self._recipe),
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
