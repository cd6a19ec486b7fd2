"""The joint equations against the dense matrix, by each way of solving them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hiercred.estimators.credibility import joint
from hiercred.estimators.credibility.recursion import Hierarchy, tier_levels
from hiercred.formula.matrices.matrix import DesignMatrix
from hiercred.portfolio.cells import Cells, Sums

GROUPS, PATTERNS, ENTRIES = 120, 30, 500
SIZES = [(3,), (4, 12), (2, 6, 36), (5,)]  # each hierarchy's levels by tier


def hierarchy(sizes, rng):
    parents = [np.arange(size) % above for above, size in zip((1, *sizes), sizes, strict=False)]
    unknown = [None] * len(sizes)
    leaf = rng.permutation(GROUPS) % sizes[-1]
    return Hierarchy(leaf=leaf, parents=parents, variances=unknown, constants=unknown)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 4))
def test_the_information_and_the_step_solve_the_dense_equations(seed, count):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(PATTERNS), rng.normal(size=(PATTERNS, 3))])
    weights = rng.uniform(0.1, 3, ENTRIES)
    cells = Cells(
        sums=Sums(count=None, weight=weights, mean=weights, squares=None),
        pattern=rng.integers(0, PATTERNS, ENTRIES),
        group=np.arange(ENTRIES) % GROUPS,
        shape=(PATTERNS, GROUPS),
    )
    hierarchies = [hierarchy(sizes, rng) for sizes in SIZES[:count]]
    # Some tiers have no variance, and in the others each level has its own.
    ratios = [
        [rng.choice([0, 0.02, 5]) * rng.uniform(0.5, 2, size) for size in sizes]
        for sizes in SIZES[:count]
    ]
    ratios[0][0] += 0.1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(joint, "_PRECISION", 1e-14)
        systems = joint.JointSystems(DesignMatrix.dense(x), cells, hierarchies)
        systems.at(
            weights, [[2 * ratio for ratio in own] for own in ratios]
        )  # its products are kept
        system = systems.at(weights, ratios)
        scores = [rng.normal(size=sizes[-1]) for sizes in SIZES[:count]]
        score = rng.normal(size=4)
        step = np.linalg.solve(system.information, score - system.absorbed(scores))
        moves = system.leaf_steps(scores, step)

    # Each level's effect is the root of its 1/K times an unknown with a ridge of 1.
    roots = []
    for own, tiers in zip(hierarchies, ratios, strict=True):
        levels = tier_levels(np.arange(len(own.parents[-1])), own.parents)
        pairs = zip(tiers, levels, strict=True)
        roots.append(np.hstack([np.diag(np.sqrt(ratio))[level] for ratio, level in pairs]))
    random = [root[h.leaf[cells.group]] for root, h in zip(roots, hierarchies, strict=True)]
    design = np.hstack([x[cells.pattern], *random])
    inverse = np.linalg.inv((design.T * weights) @ design + np.diag(np.arange(len(design.T)) > 3))
    assert_allclose(np.linalg.inv(system.information), inverse[:4, :4], rtol=1e-7, atol=1e-12)
    right = [own @ root for own, root in zip(scores, roots, strict=True)]
    ends = np.cumsum([4, *map(len, right)])
    dense_step, *unknowns, _ = np.split(inverse @ np.concatenate([score, *right]), ends)
    assert_allclose(step, dense_step, atol=1e-5)
    for move, root, own in zip(moves, roots, unknowns, strict=True):
        assert_allclose(move, root @ own, atol=1e-5)
