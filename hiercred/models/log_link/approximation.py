"""The two ways in which `glmm` integrates over the random effects, and the choice between them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hiercred.arrays import Floats
from hiercred.estimators.glm.power import fit_family
from hiercred.estimators.glmc.ohlsson import Settings, Solution, fit_glmc
from hiercred.estimators.glmm.laplace import fit_laplace
from hiercred.estimators.glmm.mean_field import MeanField, Term
from hiercred.estimators.glmm.mixed_errors import MixedErrors, laplace_errors, quadrature_errors
from hiercred.estimators.glmm.mixed_model import MixedFit, MixedModel
from hiercred.estimators.glmm.quadrature import LevelLikelihood
from hiercred.estimators.glmm.variational import QuadratureSearch
from hiercred.estimators.lmm import factorisation
from hiercred.models.log_link import shared
from hiercred.portfolio.read import Portfolio

# Laplace's error matters if it moves a variance by more than both of these.
_STANDARD_ERRORS = 0.5
_SHARE = 0.05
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


class Solver:
    """Fits a model by either approximation. A rough `glmc` fit gives it the smooths' penalty."""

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
        self.power = model.family.power or 1.5  # that of the rough fit
        if not model.basis.penalties:
            return
        # A penalty is in the units of the deviance, which depend on the power.
        family = model.family
        if family.power is None:
            self.power = family.unpack(fit_family(family, self._fit_roughly().means).x)[1]
            family = replace(family, power=self.power)
        dispersion = family.unpack(fit_family(family, self._rough.means).x)[0]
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

    def laplace(self) -> Solved:
        model = self.model
        factorisation.check_dense_size(
            factorisation.dense_size(model.levels), 'approximation="quadrature"'
        )
        start = self._rough
        relative = np.array([tier.variance for tier in shared.by_term(self.portfolio, start)])
        fit, mode = fit_laplace(model, start, relative, self.tol, self.max_iter, self.tick)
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

    def quadrature(self) -> Solved:
        model, terms = self.model, self._search.terms
        fit = self._search.finish(self.tol, self.max_iter, self.tick)
        is_bound = sum(known != 0 for known in model.known) > 1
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
        """Laplace's approximation, unless its table is too large or its error matters."""
        objection, leniency = self._too_large(), 1.0
        if objection is None and sum(map(len, self.portfolio.groups.levels)) >= _MANY_LEVELS:
            # The quadrature's first turns decide, so that no long search is made in vain. If they
            # accept Laplace's approximation, only a clear error at its estimates overturns that.
            objection, leniency = self._inaccuracy(self._search.terms, self._search.groups()), 2.0
        if objection is None:
            solved = self.laplace()
            objection = self.laplace_inaccuracy(solved, leniency)
        if objection is None:
            solved.remarks.append(
                "Laplace's approximation was used, as a check by quadrature finds it accurate here."
            )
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

    def laplace_inaccuracy(self, solved: Solved, leniency: float = 1.0) -> str | None:
        """Why Laplace's approximation is not to be trusted at these estimates, if it is not."""
        return self._inaccuracy(solved.terms, solved.fit.groups(self.model), leniency)

    def _inaccuracy(
        self, terms: Sequence[Term], groups: LevelLikelihood, leniency: float = 1.0
    ) -> str | None:
        field, names = MeanField(terms), []
        for position in self.model.order:
            likelihood = field.likelihood(terms[position], groups)
            bias = abs(likelihood.laplace_bias())
            error = likelihood.information**-0.5
            if bias > leniency * max(_STANDARD_ERRORS * error, _SHARE * likelihood.variance):
                names.append(self.portfolio.names[position])
        if not names:
            return None
        return (
            f"the levels of {' and of '.join(names)} have too few claims for Laplace's "
            "approximation, which would misjudge how much they differ"
        )


APPROXIMATIONS = {"auto": Solver.auto, "laplace": Solver.laplace, "quadrature": Solver.quadrature}
