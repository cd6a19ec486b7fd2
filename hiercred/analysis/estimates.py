"""The estimates of several fits, on one scale."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hiercred.analysis.relativities.side_by_side import ColumnEffects, side_by_side
from hiercred.analysis.scoring.members import Member
from hiercred.columns.labels import check_kinds, kinds
from hiercred.errors import HiercredError, choose
from hiercred.estimators.base.links import Link
from hiercred.results.fit import ranef, record_of

_SCALES = {"log": "multiplicative", "identity": "additive"}


class Estimates:
    """The estimates of the members that have any. Every table has a column per fit."""

    def __init__(self, members: Mapping[str, Member]) -> None:
        self.fits = {name: m.fit for name, m in members.items() if m.fit is not None}
        self._params: dict[str, pd.Series] = {}
        self._scales: dict[str, str] = {}
        formulas = [m.target.formula for m in members.values() if m.target.formula is not None]
        self._penalised = {e.name for f in formulas for e in f.expressions if e.is_penalised}
        for name, member in members.items():
            if member.fit is not None:
                link = record_of(member.fit).predictor.link.value
            elif member.foreign is not None:
                link = member.foreign.link
            else:
                continue
            self._params[name] = pd.Series(member.given.params)
            self._scales[name] = _SCALES.get(link, f"on the {link} scale")
        self._effects = {name: ranef(fit) for name, fit in self.fits.items()}
        self._groupings: dict[frozenset[str], list[str]] = {}  # a:b and b:a are one term
        label_kinds: dict[str, set[str]] = {}
        for index in (t.index for tables in self._effects.values() for t in tables.values()):
            self._groupings.setdefault(frozenset(index.names), list(index.names))
            for labels in getattr(index, "levels", [index]):  # 1 and "1" would not line up
                check_kinds(labels.name, label_kinds.setdefault(labels.name, kinds(labels)), labels)

    def __bool__(self) -> bool:
        return bool(self._params)

    @property
    def terms(self) -> list[str]:
        return [":".join(grouping) for grouping in self._groupings.values()]

    def obstacle(self) -> str | None:
        """Why the estimates cannot be set side by side, if they cannot."""
        if not self:
            return "Tariffs and premiums have no estimates. Pass data= and compare their scores."
        (first, scale), *others = self._scales.items()
        for name, other in others:
            if other != scale:
                remedy = "Pass data= and compare scores."
                if {scale, other} == set(_SCALES.values()):
                    remedy = (
                        "Deviations and relativities are on different scales. Refit one "
                        '(hierarchical takes kind="multiplicative"), or pass data= and compare '
                        "scores."
                    )
                return (
                    f"The estimates cannot be compared: {first!r} is {scale} and {name!r} is "
                    f"{other}. {remedy}"
                )
        return None

    def remarks(self) -> list[str]:
        """Say so if the mixed models do not share one approximation of the likelihood."""
        used = {name: fit.approximation for name, fit in self.fits.items() if fit.approximation}
        if len(set(used.values())) < 2:
            return []
        listed = ", ".join(f"{name}: {approximation}" for name, approximation in used.items())
        return [
            f"The fits use different approximations ({listed}), so their AICs and log-likelihoods "
            "cannot be compared, and their variances differ for that reason too. Refit them with "
            "one approximation=."
        ]

    def require_one_scale(self) -> None:
        if (obstacle := self.obstacle()) is not None:
            raise HiercredError(obstacle)

    @property
    def link(self) -> Link:
        """The link that all share. Any that is none of ours shows its effects as they are."""
        self.require_one_scale()
        links = {"multiplicative": Link.LOG, "on the logit scale": Link.LOGIT}
        return links.get(next(iter(self._scales.values())), Link.IDENTITY)

    @property
    def are_relative(self) -> bool:
        """Whether the effects are relativities, or odds ratios."""
        return self.link.has_ratios

    def _common_names(self, fit_name: str) -> dict[str, str]:
        """From a fit's own names of its terms to the comparison's."""
        return {
            own: ":".join(self._groupings[frozenset(table.index.names)])
            for own, table in self._effects[fit_name].items()
        }

    def variances(self) -> pd.DataFrame:
        """Those of a term with slopes are on the link scale in every fit."""
        relative, columns = self.are_relative, {}
        for name, fit in self.fits.items():
            names = self._common_names(name)
            own: Any = fit.relative_variances if relative else fit.variances
            columns[name] = own.rename(names).to_dict()
            for term, matrix in fit.covariances.items():
                del columns[name][names[term]]  # it is the first coefficient's, maybe a slope's
                for c in matrix.columns:
                    line = names[term] if c == "Intercept" else f"{names[term]}[{c}]"
                    columns[name][line] = matrix.loc[c, c]
        table = pd.DataFrame(columns, dtype=float)
        return table.loc[sorted(table.index, key=lambda line: line == "Residual")]

    def fixef(self) -> pd.DataFrame:
        self.require_one_scale()
        return pd.concat(self._params, axis=1, sort=False)

    def readable_fixef(self) -> pd.DataFrame:
        """The coefficients but for those of penalised terms, which mean nothing one by one."""
        table = self.fixef()
        return table[[str(name).rsplit("[", 1)[0] not in self._penalised for name in table.index]]

    def penalised_terms(self) -> pd.DataFrame:
        """The effective degrees of freedom of each curve, surface and shrunk table."""
        own = {
            name: fit.edf[fit.edf.index.isin(self._penalised)] for name, fit in self.fits.items()
        }
        return pd.concat(own, axis=1, sort=False) if own else pd.DataFrame()

    def relativities(self) -> dict[str, ColumnEffects]:
        """Those of each column that has a curve or a shrunk table of its own in some fit."""
        self.require_one_scale()
        return side_by_side({name: record_of(fit) for name, fit in self.fits.items()})

    def ranef(self, term: str | None, coefficient: str | None = None) -> pd.DataFrame:
        self.require_one_scale()
        groupings = dict(zip(self.terms, self._groupings.values(), strict=True))
        if not groupings:
            raise HiercredError("None of the fits has a random term.")
        term = self.terms[-1] if term is None else term
        choose("term", term, groupings)
        tables = {
            name: table.reorder_levels(groupings[term]) if table.index.nlevels > 1 else table
            for name, effects in self._effects.items()
            for own, table in effects.items()
            if self._common_names(name)[own] == term
        }
        available = list(dict.fromkeys(c for table in tables.values() for c in table.columns))
        coefficient = available[0] if coefficient is None else coefficient
        choose("coefficient", coefficient, available)
        columns = {
            name: table[coefficient] for name, table in tables.items() if coefficient in table
        }
        return pd.concat(columns, axis=1, sort=False)
