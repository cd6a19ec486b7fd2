"""The splines, and the algebra on columns that are never written out."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import BSpline

from hiercred.formula.design import penalised
from hiercred.formula.matrices import bundles, indexed, smooth_columns
from hiercred.formula.matrices.splines import SplineAxis, Splines, without_outliers
from hiercred.portfolio.read import Reading, read, read_formula

values = st.lists(st.integers(-1000, 1000), min_size=2, max_size=40, unique=True).map(
    lambda numbers: np.sort(numbers) / 7
)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(values, st.integers(3, 15))
def test_splines_add_up_to_one_and_hold_a_line_that_has_no_roughness(x, k):
    axis = SplineAxis.over(x, k)
    splines = axis.at(x).toarray()
    assert axis.size == min(k, len(x))
    assert_allclose(splines.sum(axis=1), 1)
    assert_allclose(splines @ axis.line, (x - x[0]) / np.ptp(x), atol=1e-12)
    roughness = Splines((axis,)).roughness()
    assert len(roughness) == axis.size - 2
    assert_allclose(roughness @ axis.line, 0, atol=1e-11 * abs(roughness).max(initial=0))


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_derivatives_root_gives_its_integral(order):
    rng = np.random.default_rng(0)
    axis = SplineAxis.over(np.linspace(0, 1, 50) ** 3, 8)
    heights = rng.normal(size=8)
    curve = BSpline(axis.knots, heights, 3)
    integral = quad(lambda x: curve(x, order) ** 2, 0, 1, points=np.unique(axis.knots))[0]
    assert_allclose(np.sum((axis.derivative(order) @ heights) ** 2), integral)


def test_a_surfaces_roughness_is_a_thin_plates_under_tension():
    x, y = SplineAxis.over(np.linspace(0, 1, 30) ** 2, 6), SplineAxis.over(np.linspace(0, 1, 30), 5)
    saddle = np.kron(x.line, y.line)  # f = xy, so 2f_xy² = 2 and ∫f_x² = ∫f_y² = 1/3
    assert_allclose(np.sum((Splines((x, y)).roughness() @ saddle) ** 2), 2 + 2 / 3)


@pytest.mark.parametrize(
    ("extra", "rows", "ends"),
    [
        ([999], [1], (0, 99)),
        ([-999, 999, 1e9], [2, 1, 1], (0, 99)),
        ([200], [1], (0, 200)),  # not far enough
        ([999], [50], (0, 999)),  # too common
        ([1e9], [50], (0, 99)),
    ],
)
def test_outliers_are_few_and_far(extra, rows, ends):
    x, counts = np.append(np.arange(100.0), extra), np.append(np.full(100, 10.0), rows)
    assert tuple(without_outliers(x, counts)[[0, -1]]) == ends


@pytest.mark.parametrize("chunk", [1 << 16, 64], ids=["indexed", "in chunks"])
@pytest.mark.parametrize("rows", [700, 17_000], ids=["lines", "continuous"])
@pytest.mark.parametrize("is_bundled", [False, True], ids=["apart", "bundled"])
def test_the_algebra_is_that_of_the_matrix_written_out(monkeypatch, chunk, rows, is_bundled):
    monkeypatch.setattr(bundles, "MANY_PATTERNS", 0 if is_bundled else 10**9)
    for module in (penalised, indexed, smooth_columns):
        monkeypatch.setattr(module, "CHUNK", chunk if rows < 1000 else max(chunk, 5000))
    rng = np.random.default_rng(1)
    data = pd.DataFrame({name: rng.uniform(size=rows) for name in "yxuz"})
    data = data.assign(
        f=rng.choice(list("abc"), rows), a=rng.integers(0, 9, rows), b=rng.integers(0, 300, rows)
    )
    text = "y ~ s(a) + f + s(x, k=6) + z + s(u, a, k=9) + s(b, shape='decreasing')"
    text += " + shrink(f, u) + shrink(b, k=5) + shrink(factor(a), f)"
    portfolio = read(*read_formula(text, data), Reading(None, "raise", "any"))
    learnt, patterns = portfolio.fixed, portfolio.patterns
    matrix, (size, width) = learnt.basis.matrix, learnt.basis.matrix.shape
    assert (len(matrix._bundles) < len(matrix.penalised)) == is_bundled
    dense = matrix.take(np.arange(size))
    for name, smooth in learnt.design.smooths.items():
        columns = smooth.evaluate({c: data[c].to_numpy(float) for c in smooth.expression.columns})
        assert_allclose(patterns.to_rows(dense)[:, learnt.design.span(name)], columns[0])
        assert_allclose(columns[0].mean(axis=0), 0, atol=1e-12)

    weights, coefficients = rng.uniform(size=size), rng.normal(size=width)
    assert_allclose(matrix.dot(coefficients), dense @ coefficients, atol=1e-10)
    assert_allclose(matrix.transposed_dot(weights), weights @ dense, atol=1e-8)
    assert_allclose(matrix.gram(weights), (dense.T * weights) @ dense, atol=1e-8)
    corner = learnt.design.span("shrink(f, u)").stop
    known = matrix.gram(weights)[:corner, :corner]
    assert_allclose(matrix.gram(weights, known), matrix.gram(weights), atol=1e-8)
    for levels in (3, 400):
        level, pattern = rng.integers(0, levels, size), rng.integers(0, size, size)
        expected = np.zeros((levels, width))
        np.add.at(expected, level, weights[:, None] * dense[pattern])
        assert_allclose(matrix.premultiplied(level, pattern, weights, levels), expected, atol=1e-8)
    for chosen in (rng.random(width) < 0.5, learnt.basis.unpenalised):
        part = dense[:, chosen]
        assert_allclose(matrix.select(chosen).gram(weights), (part.T * weights) @ part, atol=1e-8)
