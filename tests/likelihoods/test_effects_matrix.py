"""The curvature of normal effects, against dense algebra."""

import numpy as np
import pytest

from jwc._kernels.effects_matrix import EffectsMatrix, Layout


def test_the_matrix_of_nested_and_crossed_sets_is_the_dense_one():
    """Outer levels of unequal sizes, some of which a third factor joins."""
    rng = np.random.default_rng(0)
    inner = np.repeat(np.arange(30), 3)
    outer = np.repeat(np.arange(9), [3, 3, 6, 6, 9, 9, 12, 21, 21])
    third = np.where(outer < 3, np.arange(90) % 2, outer - 1)
    layout = Layout([outer, outer, inner, inner, third], [0, 0, 1, 1, 2])
    loadings, weight = rng.normal(size=(5, 90)), rng.uniform(0.5, 2, 90)
    rows = np.zeros((90, layout.size))
    rows[np.arange(90), layout.places] = loadings
    dense, matrix = np.eye(layout.size) + rows.T * weight @ rows, EffectsMatrix(layout, loadings, weight)
    assert [own.shape for own in layout.sets.by_size] == [(6, 3), (1, 8)]
    assert matrix.log_determinants.sum() + matrix.log_rest == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(matrix.solve(rows[0]), np.linalg.solve(dense, rows[0]), atol=1e-12)
    expected = (rows @ np.linalg.inv(dense))[np.arange(90), layout.places]
    np.testing.assert_allclose(matrix.covariances(), expected, atol=1e-12)
