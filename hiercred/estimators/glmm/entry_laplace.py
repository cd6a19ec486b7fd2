"""Laplace's approximation on entries, with its gradient: equations (F2) to (F4) of docs/methods.md.

It is the objective (L1) of `laplace.py`, for any family and with slopes. Here the sums over a
group's entries change with its effects, so each of Newton's steps is a pass over the entries.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from hiercred.arrays import Floats
from hiercred.estimators.base.families import Derivatives
from hiercred.estimators.base.irls import LARGEST_STEP
from hiercred.estimators.glmm.entry_model import EntryModel
from hiercred.estimators.lmm.components import Objective
from hiercred.estimators.lmm.factorisation import Factorisation

# The last step toward the mode is shorter than this. It is taken to first order, without a pass.
_LAST_STEP = 1e-9
_SURE_STEP = 0.1  # a step that moves no linear predictor by more needs no check of its gain
_NEAR = 1.0  # the last mode's quadratic predicts the next, if that moves no entry by more


@dataclass(frozen=True, kw_only=True)
class EntryMode:
    """The conditional mode of the random effects. The arrays of sums are `RandomDesign`'s."""

    fixed: Floats  # Xβ + offset, per entry
    loadings: Floats
    spherical: Floats  # v
    effects: Floats  # regressors × groups: the coefficients that ZΛv gives
    here: Derivatives  # before the last step
    last_move: Floats  # per entry
    scores: Floats  # the sums of the score, after the last step
    curvatures: Floats  # the square sums of W
    factorisation: Factorisation
    converged: bool

    @property
    def score(self) -> Floats:
        return self.here.score - self.here.curvature * self.last_move


class EntryLaplace:
    """The objective of Λ and the others: the fixed effects, then the family's parameters."""

    # These are from the last evaluation.
    mode: EntryMode
    lambda_: Floats
    others: Floats
    objective: Objective

    def __init__(self, model: EntryModel, parameters_hessian: Floats) -> None:
        self.model, self.parameters_hessian = model, parameters_hessian
        self._pattern = model.cells.pattern.astype(np.intp, copy=False)

    def evaluate(self, lambda_: Floats, others: Floats) -> Objective:
        model, design = self.model, self.model.basis.matrix
        coefficients, x = np.split(others, [model.columns])
        fixed = (design.dot(coefficients) + model.offset)[self._pattern]
        self.mode = self._find_mode(fixed, model.random.selection @ lambda_, x)
        value, by_linear, by_loadings, by_x = self._integrated(self.mode, x)
        by_penalty = model.precision @ coefficients
        by_coefficients = design.transposed_dot(model.by_pattern(by_linear)) + by_penalty
        self.lambda_, self.others = lambda_, others
        self.objective = Objective(
            value=value + float(coefficients @ by_penalty) / 2,
            by_lambda=model.random.selection.T @ by_loadings,
            by_others=np.append(by_coefficients, by_x),
            credibilities=self.mode.factorisation.credibilities(),
        )
        return self.objective

    def _first_guess(self, fixed: Floats, loadings: Floats) -> Floats:
        """The mode if the likelihood were the last mode's quadratic. It needs no new W."""
        random, last = self.model.random, getattr(self, "mode", None)
        if last is None:
            return np.zeros(random.layout.total)
        change = fixed - last.fixed
        at_zero = last.scores + np.einsum("jkg,kg->jg", last.curvatures, last.effects)
        at_zero -= random.sums(last.here.curvature * change)
        factorisation = last.factorisation
        if not np.array_equal(loadings, last.loadings):
            factorisation = random.factorise(loadings, last.curvatures)
        guess = factorisation.solve(random.to_levels(loadings, at_zero))
        move = abs(loadings @ random.of_groups(guess) - last.effects).max()
        if move <= _NEAR + abs(change).max():
            return guess
        # Otherwise start near the last effects, or nearer to zero where a variance has fallen.
        low, high = np.sort([np.linalg.norm(own, axis=0) for own in (loadings, last.loadings)], 0)
        return last.spherical * np.repeat(low / np.maximum(high, 1e-300), random.layout.sizes)

    def _find_mode(self, fixed: Floats, loadings: Floats, x: Floats) -> EntryMode:
        """Newton's method, with each step halved until it gains."""
        random, spherical = self.model.random, self._first_guess(fixed, loadings)
        linear = fixed + random.combined(loadings @ random.of_groups(spherical))
        for _ in range(200):
            here = self.model.likelihood.at(linear, x)
            scores, curvatures = random.sums(here.score), random.square_sums(here.curvature)
            factorisation = random.factorise(loadings, curvatures)
            step = factorisation.solve(random.to_levels(loadings, scores) - spherical)
            change = loadings @ random.of_groups(step)
            move = random.combined(change)
            size = max(move.max(), -move.min())
            length = LARGEST_STEP / max(size, LARGEST_STEP)
            while length * size > _SURE_STEP:
                if here.gain(length * move) > length * (step @ (spherical + length * step / 2)):
                    break
                length /= 2
            spherical = spherical + length * step
            if not size >= _LAST_STEP:
                break
            linear = linear + length * move
        return EntryMode(
            fixed=fixed,
            loadings=loadings,
            spherical=spherical,
            effects=loadings @ random.of_groups(spherical),
            here=here,
            last_move=length * move,
            scores=scores - length * np.einsum("jkg,kg->jg", curvatures, change),
            curvatures=curvatures,
            factorisation=factorisation,
            converged=bool(size < _LAST_STEP),
        )

    def _integrated(self, mode: EntryMode, x: Floats) -> tuple[float, Floats, Floats, Floats]:
        """Minus the log-likelihood, and its derivatives in the entries' η, the loadings and x."""
        random, here, loadings = self.model.random, mode.here, mode.loadings
        inverse, columns = mode.factorisation.inverse, range(loadings.shape[1])
        # Columns × regressors × groups: the posterior covariance of a v with a coefficient.
        covariances = np.array(
            [loadings @ np.array([inverse[c, d] for d in columns]) for c in columns]
        )
        half_variance = random.quadratic(np.tensordot(loadings / 2, covariances, 1))  # h/2
        logdet_slope = half_variance * here.curvature_slope
        # One solve accounts for the movement of the mode.
        adjoint = mode.factorisation.solve(random.to_levels(loadings, random.sums(logdet_slope)))
        adjoint = random.of_groups(adjoint)
        adjoint_of_entry = random.combined(loadings @ adjoint)  # ξ
        by_linear = logdet_slope - mode.score - here.curvature * adjoint_of_entry

        by_loadings = np.tensordot(mode.curvatures, covariances, ([1, 2], [1, 2]))
        by_loadings += random.sums(by_linear) @ random.of_groups(mode.spherical).T
        by_loadings += mode.scores @ adjoint.T
        value, by_x = self.model.likelihood.value(here, x)
        by_x = by_x + self.model.likelihood.through_weights(
            here, x, half_variance, adjoint_of_entry
        )
        value += float((logdet_slope - here.score) @ mode.last_move)
        value += float(mode.spherical @ mode.spherical + mode.factorisation.logdet) / 2
        return value, by_linear, by_loadings, by_x

    def dependence(self) -> tuple[Floats, Floats]:
        """M⁻¹ΛᵀZᵀWX, and what integrating the effects out takes from β's information."""
        mixed = self.model.level_totals(self.mode.loadings, self.mode.here.curvature)
        dependence = self.mode.factorisation.solve(mixed)
        return dependence, mixed.T @ dependence

    def informations(self) -> tuple[Floats, Floats]:
        """β's information without the penalty: given the effects, and with them integrated out."""
        model = self.model
        given = model.basis.matrix.gram(model.by_pattern(self.mode.here.curvature))
        return given, given - self.dependence()[1]

    def curvature(self) -> Floats:
        given, information = self.informations()
        information += self.model.precision + 1e-13 * np.diag(given.diagonal())
        return scipy.linalg.block_diag(information, self.parameters_hessian)
