"""`Tariff`: a base rate times one relativity from each table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from hiercred.errors import HiercredError, choose
from hiercred.io.files import Destination, File
from hiercred.results.fit import Fit
from hiercred.results.pricer import Target
from hiercred.tariff import grouping, pricing, selection, storage, summary
from hiercred.tariff.building import build
from hiercred.tariff.export import engines, read_workbook, workbook
from hiercred.tariff.frames import read_frame, write_frame
from hiercred.tariff.plan import Plan
from hiercred.tariff.reducing.drop import drop
from hiercred.tariff.reducing.simplify import simplify


class Tariff:
    """A base rate and look-up tables, which a rating engine can run. It never changes.

    `from_fits` makes one from fitted models. The constructor brings in a current tariff.

    Parameters
    ----------
    base_rate : float
        The premium where every relativity is 1.
    tables : mapping
        From a name to a DataFrame in the form of `tables`: key columns, then ``relativity``. A
        table of bands has ``from`` (included) and ``to``, and is named after their column; its
        outer bands are open. A row with blank keys is the default for levels that are not listed.
        The key `MISSING` marks the line for blank values, and a line whose ``from`` equals its
        ``to`` prices that value apart from its band. For one key, a Series or a dict from level to
        relativity will do.

    Examples
    --------
    >>> area = pd.DataFrame({"area": ["city", "rural"], "relativity": [1.25, 1.0]})
    >>> age = pd.DataFrame({"from": [None, 25], "to": [25, None], "relativity": [1.5, 1.0]})
    >>> tariff = hc.Tariff(200, {"area": area, "age": age})
    >>> tariff.predict({"area": "city", "age": [24, 25]}).tolist()
    [375.0, 250.0]
    """

    def __init__(self, base_rate: float, tables: Mapping[str, Any]) -> None:
        is_number = isinstance(base_rate, Real) and not isinstance(base_rate, bool)
        if not (is_number and 0 < base_rate < math.inf):
            raise HiercredError(f"base_rate must be a number above zero, not {base_rate!r}.")
        if not (isinstance(tables, Mapping) and all(isinstance(name, str) for name in tables)):
            raise HiercredError('tables must map names to DataFrames, as in {"area": table}.')
        lookups = {name: read_frame(name, table) for name, table in tables.items()}
        self._plan = Plan(base_rate=float(base_rate), tables=lookups)

    @classmethod
    def _of(cls, plan: Plan) -> Tariff:
        tariff = cls.__new__(cls)
        tariff._plan = plan
        return tariff

    @classmethod
    def from_fits(
        cls,
        parts: Fit | Mapping[str, Fit],
        data: Any,
        *,
        weights: Any = None,
        response: str | None = None,
        bands: Mapping[str, Sequence[float]] | None = None,
        base: Mapping[str, Any] | None = None,
        decimals: int | None = None,
    ) -> Tariff:
        """Multiply fits into one set of tables, and balance it on a book of business.

        Parameters
        ----------
        parts : Fit or mapping
            A multiplicative or log-link fit, or several by name, such as frequency and severity.
        data : DataFrame
            The rows that give the exposures, and on which the tariff is balanced.
        weights : str or array, optional
            The exposure. By default the weights of the frequency: of the parts with no power from
            2 up, if there are any, the one that was fitted on the most rows.
        response : str, optional
            A column or an expression per unit of weight, such as "I(loss / exposure)". The base
            rate is scaled by the `load` that makes the total premium equal its total.
        bands : mapping, optional
            From a numeric column to its cuts. By default a column gets a band per whole number if
            it has few, and else bands that keep each premium within 0.5% of the fits.
        base : mapping, optional
            From a column to the value whose relativity is 1. By default the most exposed one, and
            the collective for a random term.
        decimals : int, optional
            Round the relativities, before the base rate is balanced.

        Returns
        -------
        Tariff

        Examples
        --------
        >>> cars = hc.datasets.motor()
        >>> fit = hc.glm("loss_cost ~ area + driver_age", cars, weights="exposure", power=1.5)
        >>> tariff = hc.Tariff.from_fits(fit, cars, bands={"driver_age": [25, 60]}, decimals=2)
        >>> tariff.tables["driver_age"][["from", "to", "relativity"]]
           from    to  relativity
        0  -inf  25.0        1.15
        1  25.0  60.0        1.00
        2  60.0   inf        0.83
        """
        return cls._of(build.from_fits(parts, data, weights, response, bands, base, decimals))

    @classmethod
    def read_excel(cls, path: Destination, *, peril: str | None = None) -> Tariff:
        """Read a workbook that `to_excel` wrote, with any edits to its tables and base rate.

        This needs the extra ``excel``. Lines may be added, removed or moved. The result is a tariff
        that was brought in, so it has no `history` and names no response. It keeps the name of the
        column of weights.

        Parameters
        ----------
        path : str, Path or binary file
            The .xlsx file.
        peril : str, optional
            Which tariff to read from the workbook of a `Premium` with several perils.

        Returns
        -------
        Tariff

        Examples
        --------
        >>> hc.Tariff(200, {"zone": {"007": 1.25, "7": 1.0}}).to_excel("tariff.xlsx")
        >>> hc.Tariff.read_excel("tariff.xlsx").predict({"zone": ["007"]}).tolist()
        [250.0]
        """
        return cls._of(read_workbook.read_excel(path, peril))

    @property
    def base_rate(self) -> float:
        """The premium where every relativity is 1. It includes the `load`."""
        return self._plan.base_rate

    @property
    def load(self) -> float:
        """The factor that balanced the base rate to the response; 1 if there was none."""
        return 1.0 if self._plan.origin is None else self._plan.origin.load

    @property
    def departure(self) -> pd.Series | None:
        """The ``largest`` and the ``mean`` share by which premiums depart from the fits.

        It comes of banding, rounding, `group`, `simplify` and `drop`, and leaves out the load and
        any selection. It is None for a tariff that was brought in, until one of those changes it.
        """
        if (shares := self._plan.departure) is None:
            return None
        return pd.Series(shares, ["largest", "mean"], name="departure")

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each table's keys and ``relativity``, then the parts' own and the ``exposure``."""
        return {name: write_frame(name, table) for name, table in self._plan.tables.items()}

    @property
    def history(self) -> pd.DataFrame:
        """A row per relativity that `select`, `group`, `simplify`, `drop` or `rerate` changed.

        It has the ``table``, the ``level``, the relativity ``before`` and ``after``, the call's
        number in ``step``, and the ``reason``: "set", "bounded", "balanced", "grouped",
        "simplified", "kept", "rebased", "dropped" or "rerated".
        """
        return selection.history(self._plan)

    def predict(
        self, data: Any, *, terms: Iterable[str] | None = None, unseen: str = "parent"
    ) -> pd.Series:
        """Price rows.

        Parameters
        ----------
        data : DataFrame
            From pandas or Polars, or a PyArrow table. For a lazy source, see `price`.
        terms : list of str, optional
            Of the tables that have a default, as random terms do, those to look up. The others give
            every row their default, so ``[]`` gives the fixed part alone. By default, all.
        unseen : {"parent", "raise"}
            Whether a new level gets its table's default, or is refused. A table without a default
            always refuses it.

        Returns
        -------
        Series
            One premium per row, on the input's index.

        Examples
        --------
        >>> make = pd.DataFrame({"make": ["Arden", None], "relativity": [1.2, 1.0]})
        >>> hc.Tariff(100, {"make": make}).predict({"make": ["Arden", "Borea"]}).tolist()
        [120.0, 100.0]
        """
        choose("unseen", unseen, ("parent", "raise"))
        plan = self._plan if terms is None else pricing.with_terms(self._plan, terms)
        rows = pricing.read_rows(plan, data, "predict")
        premiums = pricing.premiums(plan, rows, unseen)
        return pd.Series(premiums, rows.frame.index.copy(), copy=False)

    def explain(self, data: Any) -> pd.DataFrame:
        """Split each row's premium into its relativities.

        Parameters
        ----------
        data : DataFrame
            The rows to price.

        Returns
        -------
        DataFrame
            ``base``, a column per table, their product in ``premium``, and ``unseen``, which names
            the tables that do not know the row's level and gave it their default.

        Examples
        --------
        >>> make = pd.DataFrame({"make": ["Arden", None], "relativity": [1.2, 1.0]})
        >>> hc.Tariff(100, {"make": make}).explain({"make": ["Borea"]})
            base  make  premium unseen
        0  100.0   1.0    100.0   make
        """
        return pricing.explain(self._plan, pricing.read_rows(self._plan, data, "explain"))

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
        >>> area = pd.DataFrame({"area": ["city", "rural"], "relativity": [1.25, 1.0]})
        >>> hc.Tariff(200, {"area": area}).price(pd.DataFrame({"area": ["city"]}))
           area  premium
        0  city    250.0
        """
        return engines.price(engines.OneTariff(self._plan), source, name)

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
        >>> quotes = pd.DataFrame({"area": ["city", "rural"]})
        >>> tariff = hc.Tariff(200, {"area": {"city": 1.25, "rural": 1.0}})
        >>> sorted(duckdb.sql(tariff.to_sql("quotes", "duckdb")).fetchall())
        [('city', 250.0), ('rural', 200.0)]
        """
        return engines.to_sql(engines.OneTariff(self._plan), table, dialect, name)

    def select(
        self,
        table: str,
        *,
        values: Mapping[Any, float] | pd.Series | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        data: Any = None,
        weights: Any = None,
        balance: str = "table",
    ) -> Tariff:
        """Make a new tariff, with some relativities of one table set or bounded.

        Parameters
        ----------
        table : str
            Its name in `tables`.
        values : mapping, optional
            From a level to its relativity. A level is a label, a value in a band, or `MISSING`; a
            tuple of those for several keys; or None for the default. A band may be named by both
            its ends.
        bounds : pair of float, optional
            The least and the greatest relativity. Either may be None. They hold in later calls too.
        data : DataFrame, optional
            With it, the relativities that no call has set move by one factor, within the bounds,
            so that the total premium of these rows stays as it was. In a rounded tariff they are
            rounded again, and the base rate takes up the remainder.
        weights : str or array, optional
            Those of ``data``; by default the ones that `from_fits` used, or else none.
        balance : {"table", "base"}
            With "base" the other relativities stay, and the base rate keeps the total of ``data``.

        Returns
        -------
        Tariff

        Examples
        --------
        >>> area = pd.DataFrame({"area": ["city", "rural"], "relativity": [2.0, 1.0]})
        >>> tariff = hc.Tariff(200, {"area": area}).select("area", bounds=(0.5, 1.75), data=area)
        >>> tariff.history
          table  level  before  after  step    reason
        0  area   city     2.0   1.75     1   bounded
        1  area  rural     1.0   1.25     1  balanced
        """
        return self._of(selection.select(self._plan, table, values, bounds, data, weights, balance))

    def group(
        self,
        key: str,
        n: int | None = None,
        *,
        data: Any,
        weights: Any = None,
        tables: Iterable[str] | None = None,
        parent: str | None = None,
        min_share: float = 0,
    ) -> Tariff:
        """Make a new tariff, in which the tables that one key determines are a single table.

        A postcode determines its own table, those of its district and its region, and a surface
        on its coordinates. The total premium stays, and `departure` and `history` show the cost.
        A level that the table does not list gets the mean relativity, or the group nearest to it.
        A table that is merged with no other keeps its own default in the place of the mean.

        Parameters
        ----------
        key : str
            A column, or the name of a table. The levels of a table of bands are its lines.
        n : int, optional
            The number of groups. The levels are sorted into those that lose least, and the table
            gets a column ``group``, which counts from the cheapest. By default each level keeps
            its own relativity.
        data : DataFrame
            The rows that show which tables the key determines, and that weigh the levels. A level
            whose rows have no weight is listed too.
        weights : str or array, optional
            Those of ``data``; by default the ones that `from_fits` used, or else none.
        tables : list of str, optional
            The tables to merge. By default, all that the key determines.
        parent : str, optional
            A coarser column, such as the district. A level that is not listed then gets the group
            nearest to its parent's mean. The parent's table holds that group's relativity, and
            the key's table holds each listed level's ratio to it.
        min_share : float
            The least share of the weight that a group may have. There may be fewer than ``n``.

        Returns
        -------
        Tariff

        Examples
        --------
        >>> towns = pd.DataFrame({"region": ["N", "N", "S", "S"], "town": ["a", "b", "c", "d"]})
        >>> tables = {"region": {"N": 1, "S": 2}, "town": {"a": 0.9, "b": 1.1, "c": 0.5, "d": 1}}
        >>> hc.Tariff(100, tables).group("town", 2, data=towns).tables["town"]
          town  relativity  group  exposure
        0    a         1.0      1       1.0
        1    b         1.0      1       1.0
        2    c         1.0      1       1.0
        3    d         2.0      2       1.0
        4  NaN         1.0      1       0.0
        """
        plan = grouping.group(self._plan, key, n, data, weights, tables, parent, min_share)
        return self._of(plan)

    def simplify(self, data: Any, tolerance: float = 0.01, *, weights: Any = None) -> Tariff:
        """Make a new tariff with few lines, and nearly the same premiums.

        Flat tables go, bands are joined at round cuts, and levels that are near their default
        take it. The lines are spent where the premium is, across all tables. A monotone table
        stays so, selections hold, and so does the total premium. Each table's most exposed line
        becomes 1, unless it has another base. `departure` and `history` show the cost.

        Parameters
        ----------
        data : DataFrame
            The book of business, which shows where the premium is.
        tolerance : float
            The mean share by which the premiums of ``data`` may move.
        weights : str or array, optional
            Those of ``data``; by default the ones that `from_fits` used, or else none.

        Returns
        -------
        Tariff

        Examples
        --------
        >>> book = pd.DataFrame({"age": range(20, 60), "fuel": ["diesel", "petrol"] * 20})
        >>> age = pd.DataFrame({"from": range(20, 60), "to": range(21, 61)})
        >>> age["relativity"] = [1.5] * 5 + [1.0, 1.01] * 17 + [1.0]
        >>> tariff = hc.Tariff(200, {"age": age, "fuel": {"diesel": 1.001, "petrol": 1.0}})
        >>> simple = tariff.simplify(book)
        >>> list(simple.tables)
        ['age']
        >>> simple.tables["age"].round(2)
           from    to  relativity  exposure
        0  -inf  25.0        1.49       5.0
        1  25.0   inf        1.00      35.0
        """
        return self._of(simplify(self._plan, data, tolerance, weights))

    def drop(self, table: str, data: Any, *, weights: Any = None) -> Tariff:
        """Make a new tariff without a table, in which the base rate keeps the total premium.

        Parameters
        ----------
        table : str
            Its name in `tables`. If that is a column, every table that reads the column goes.
        data : DataFrame
            The rows whose total premium stays.
        weights : str or array, optional
            Those of ``data``; by default the ones that `from_fits` used, or else none.

        Returns
        -------
        Tariff

        Examples
        --------
        >>> book = pd.DataFrame({"sex": ["f", "m"], "area": ["city", "rural"]})
        >>> tables = {"sex": {"f": 1.0, "m": 1.3}, "area": {"city": 2.0, "rural": 1.0}}
        >>> hc.Tariff(100, tables).drop("sex", data=book).predict(book).round(2).tolist()
        [220.0, 110.0]
        """
        return self._of(drop(self._plan, table, data, weights))

    def to_excel(self, path: Destination, *, quotes: Any = None) -> None:
        """Write a workbook for the rating engine's team. This needs the extra ``excel``.

        Parameters
        ----------
        path : str, Path or binary file
            The .xlsx file. It gets an overview, and one sheet per table.
        quotes : DataFrame, optional
            Rows for a sheet of test quotes, whose formulas look up the relativities.

        Examples
        --------
        >>> area = pd.DataFrame({"area": ["city", "rural"], "relativity": [1.25, 1.0]})
        >>> hc.Tariff(200, {"area": area}).to_excel("tariff.xlsx", quotes=area)
        """
        workbook.to_excel(self._plan, path, quotes)

    def save(self, path: File) -> None:
        """Write the tariff as versioned JSON, atomically and without any policy rows.

        Parameters
        ----------
        path : str, Path or open file
            The file, which `hiercred.load` reads in this and every later release.

        Examples
        --------
        >>> hc.Tariff(200, {}).save("tariff.json")
        >>> hc.load("tariff.json").base_rate
        200.0
        """
        storage.save(self._plan, path)

    def _target(self) -> Target:
        columns, origin = tuple(self._plan.columns), self._plan.origin
        offsets = tuple(self._plan.units)
        if origin is None:
            return Target(weights=self._plan.weights, columns=columns, offsets=offsets)
        return Target(
            response=origin.response,
            weights=origin.weights,
            missing=origin.missing,
            columns=columns,
            offsets=offsets,
            recall_weights=self._plan.weights_for if origin.weights_were_array else None,
        )

    def __repr__(self) -> str:
        return summary.summarise(self._plan).as_text()

    def _repr_html_(self) -> str:
        return summary.summarise(self._plan).as_html()
