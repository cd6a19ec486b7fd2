"""The two ways in which `glmm` integrates over the random effects, and the choice between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.glm.power import fit_parameters
from hiercred.estimators.glmc.ohlsson import Settings, Solution, fit_glmc
from hiercred.estimators.glmm import laplace
from hiercred.estimators.glmm.laplace import LaplaceStart, fit_laplace
from hiercred.estimators.glmm.mean_field import MeanField, Term
from hiercred.estimators.glmm.mixed_errors import MixedErrors, laplace_errors, quadrature_errors
from hiercred.estimators.glmm.mixed_model import MixedFit, MixedModel
from hiercred.estimators.glmm.quadrature import LevelLikelihood, TermLikelihood
from hiercred.estimators.glmm.variational import QuadratureSearch
from hiercred.estimators.lmm import factorisation
from hiercred.models.common import laplace_limits as limits
from hiercred.models.log_link import shared
from hiercred.portfolio.read import Portfolio

# With less information per level, Laplace's likelihood can have a higher maximum far from the
# quadrature's, which a search from there would miss.
_THINNEST = 1 / 8
_MANY_LEVELS = 2000  # with fewer, Laplace's search is quick enough to be tried first


@dataclass(frozen=True, kw_only=True)
class Solved:
    approximation: str
    title: str
    fit: MixedFit
    terms: list[Term]  # in the order of the formula
    errors: MixedErrors
    log_means: Floats  # per term, a new level's log price over the median level's
    llf_is_bound: bool
    remarks: list[str]


class GlmmApproximator:
    """Fits a model by either approximation. A rough `glmc` fit gives it the penalties."""

    def __init__(
        self,
        portfolio: Portfolio,
        model: MixedModel,
        tol: float,
        max_iter: int,
        tick: Callable[[], object],
    ) -> None:
        self.portfolio, self.model = portfolio, model
        self.tol, self.max_iter, self.tick = tol, max_iter, tick
        self.power = model.parameters.power or 1.5  # that of the rough fit
        if not model.basis.penalties:
            return
        # A penalty is in the units of the deviance, which depend on the power.
        parameters = model.parameters
        if parameters.power is None:
            best = fit_parameters(parameters, self._fit_roughly().means)
            self.power = parameters.unpack(best.x)[1]
            parameters = replace(parameters, power=self.power)
        dispersion = parameters.unpack(fit_parameters(parameters, self._rough.means).x)[0]
        fixed = self._rough.fixed
        assert fixed.smoothness is not None
        self.model = replace(
            model, smoothness=fixed.smoothness / dispersion, precision=fixed.penalty / dispersion
        )

    def _fit_roughly(self) -> Solution:
        model, rough = self.model, Settings(tol=0.02, max_iter=10)
        return fit_glmc(
            model.cells, model.basis, model.offset, model.hierarchies, rough, self.power
        )

    @cached_property
    def _rough(self) -> Solution:
        return self._fit_roughly()

    @cached_property
    def _search(self) -> QuadratureSearch:
        start = self._rough.fixed if self.model.basis.penalties else None
        return QuadratureSearch(self.model, start, self.power)

    def _rough_start(self) -> LaplaceStart:
        rough = self._rough
        parameters = fit_parameters(self.model.parameters, rough.means, tol=0.3)
        variances = np.log1p([tier.variance for tier in shared.by_term(self.portfolio, rough)])
        return LaplaceStart(rough.fixed.coefficients, parameters, variances, floor=0.1)

    @cached_property
    def _near_start(self) -> LaplaceStart | None:
        """With many crossed levels, a few rounds of quadrature cost less than they save."""
        if factorisation.dense_size(self.model.levels) < laplace.MANY_CROSSED:
            return None
        search = self._search
        if search.groups().information.sum() < _THINNEST * search.field.terms[0].size:
            return None
        search.run(1.0, 3, self.tick)
        variances = np.array([term.variance for term in search.terms])
        effects = np.concatenate([term.mean for term in search.terms])
        return LaplaceStart(search.fixed.coefficients, search.parameters, variances, 1e-4, effects)

    def laplace(self) -> Solved:
        model = self.model
        crossed = factorisation.dense_size(model.levels)
        factorisation.check_dense_size(crossed, 'approximation="quadrature"')
        start = self._near_start or self._rough_start()
        fit, mode = fit_laplace(model, start, self.tol, self.max_iter, self.tick)
        terms = model.terms(fit.variances)
        for term, effect in zip(terms, mode.effects(), strict=True):
            term.move(effect)
        return Solved(
            approximation="laplace",
            title="Laplace's approximation",
            fit=fit,
            terms=terms,
            errors=laplace_errors(model, fit, mode),
            log_means=np.zeros(len(terms)),
            llf_is_bound=False,
            remarks=["Variances are on the log scale. A relativity of 1 is the median group."],
        )

    @property
    def _has_only_bound(self) -> bool:
        """Whether quadrature gives only a lower bound of the log-likelihood."""
        return sum(known != 0 for known in self.model.known) > 1

    def quadrature(self) -> Solved:
        model, terms = self.model, self._search.terms
        fit = self._search.finish(self.tol, self.max_iter, self.tick)
        is_bound = self._has_only_bound
        remarks = [
            "Variances are on the log scale. Premiums are posterior means, and a relativity of 1 "
            "is the mean group. The intercept is the median group's, so it lies below the base "
            "rate."
        ]
        if is_bound:
            remarks.append(
                "Each random term is integrated given the others, so the log-likelihood is a lower "
                "bound. Do not compare it with another fit's."
            )
        return Solved(
            approximation="quadrature",
            title="adaptive quadrature",
            fit=fit,
            terms=terms,
            errors=quadrature_errors(model, fit, terms),
            log_means=fit.variances / 2,
            llf_is_bound=is_bound,
            remarks=remarks,
        )

    def auto(self) -> Solved:
        """Laplace's approximation, unless its table is too large or its errors matter.

        Those are its errors in the variances, in the log-likelihood and in a new group's price.
        """
        objection, leniency = self._too_large(), 1.0
        # The quadrature's rough estimates are judged first, so that no long search is made in vain.
        if objection is None and sum(map(len, self.portfolio.groups.levels)) >= _MANY_LEVELS:
            objection = _biased_variances(self._by_term(self._search.terms, self._search.groups()))
            leniency = 2.0  # only a clear bias at Laplace's own estimates overturns that check
        if objection is None and self._near_start:
            objection = self._other_errors(self._by_term(self._search.terms, self._search.groups()))
        if objection is None:
            solved = self.laplace()
            by_term = self._by_term(solved.terms, solved.fit.groups(self.model))
            objection = _biased_variances(by_term, leniency) or self._other_errors(by_term)
        if objection is None:
            solved.remarks.append(limits.ACCURATE)
            return solved
        solved = self.quadrature()
        solved.remarks.append(f"Quadrature was used, as {objection}.")
        return solved

    def _too_large(self) -> str | None:
        size = factorisation.dense_size(self.model.levels)
        if size <= factorisation.MAX_DENSE:
            return None
        return (
            f"the crossed table is too large for Laplace's approximation: {size:,} levels beside "
            f"the largest hierarchy, where it takes {factorisation.MAX_DENSE:,}"
        )

    def laplace_bias(self, solved: Solved) -> str | None:
        """Why the variances of this fit by Laplace's approximation are biased, if they are."""
        return _biased_variances(self._by_term(solved.terms, solved.fit.groups(self.model)))

    def _by_term(self, terms: Sequence[Term], groups: LevelLikelihood) -> dict[str, TermLikelihood]:
        """Each term's likelihood by quadrature, given the other terms."""
        field, names = MeanField(terms), self.portfolio.names
        return {names[t]: field.likelihood(terms[t], groups) for t in self.model.order}

    def _other_errors(self, by_term: dict[str, TermLikelihood]) -> str | None:
        """Why Laplace's log-likelihood or its price for a new group will not do, if so."""
        gaps = {name: float(own.posterior.laplace_gap.sum()) for name, own in by_term.items()}
        # Where quadrature offers only a bound in its place, Laplace's value is given up later.
        gap = abs(sum(gaps.values()))
        if gap > limits.LOG_LIKELIHOOD * (2 if self._has_only_bound else 1):
            worst = max(gaps, key=lambda name: abs(gaps[name]))
            return _too_few_claims([worst], f"the log-likelihood by {gap:.1f}")
        shortfall = -np.expm1(-sum(own.variance for own in by_term.values()) / 2)
        return limits.shortfall_objection(shortfall)


def _biased_variances(by_term: dict[str, TermLikelihood], leniency: float = 1.0) -> str | None:
    names = []
    for name, own in by_term.items():
        limit = limits.largest_bias(own.variance, own.variance_information**-0.5)
        if abs(own.laplace_bias()) > leniency * limit:
            names.append(name)
    return _too_few_claims(names, "how much they differ") if names else None


def _too_few_claims(names: Sequence[str], misjudged: str) -> str:
    return (
        f"the levels of {' and of '.join(names)} have too few claims for Laplace's approximation, "
        f"which would misjudge {misjudged}"
    )


APPROXIMATIONS = {
    "auto": GlmmApproximator.auto,
    "laplace": GlmmApproximator.laplace,
    "quadrature": GlmmApproximator.quadrature,
}
