"""The traced factorisations, which stand in for LAPACK's as those can deadlock in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxlgs as lgs
from jaxlgs.core import linalg

MATRIX = np.random.default_rng(0).normal(size=(7, 5))


@pytest.mark.parametrize("scale", [1.0, 1e-25, 1e25])
def test_qr_agrees_with_numpy(x64, scale):
    orthonormal, triangle = np.linalg.qr(MATRIX)
    signs = np.sign(np.diag(triangle))
    found = jax.jit(linalg.qr)(jnp.asarray(MATRIX * scale))
    tolerance = 1e-13 if x64 else 1e-5
    np.testing.assert_allclose(found[0], orthonormal * signs, atol=tolerance)
    np.testing.assert_allclose(found[1] / scale, triangle * signs[:, None], atol=tolerance)


def test_cholesky_and_inverse_agree_with_numpy(float64):
    gram = MATRIX.T @ MATRIX
    triangle = linalg.cholesky(jnp.asarray(gram))
    np.testing.assert_allclose(triangle, np.linalg.cholesky(gram).T, atol=1e-13)
    np.testing.assert_allclose(linalg.invert_upper(triangle), np.linalg.inv(triangle), atol=1e-13)
    assert np.isnan(linalg.cholesky(jnp.asarray(gram - 5 * np.eye(5)))).all()


@pytest.mark.lenient
def test_derivatives_agree_with_differences(float64):
    @jax.jit
    def factor(matrix):
        return linalg.qr(matrix), linalg.invert_upper(linalg.cholesky(matrix.T @ matrix))

    check_grads(factor, (jnp.asarray(MATRIX),), order=1)


@pytest.mark.slow
def test_a_basis_for_each_sample_calls_no_lapack(key):
    def work(basis, center):
        lattice = lgs.Lattice.from_columns(basis)
        covariance = jnp.eye(7) + jnp.outer(center, center)
        target = lgs.LatticeGaussian.from_covariance(lattice, covariance, center)
        volume = jax.grad(lambda gram: lgs.Lattice.from_gram(gram).log_volume)(covariance)
        return lgs.closest_vector(key, lattice, center), lgs.klein_sample(key, target, 4), volume

    bases, centers = jnp.ones((3, 7, 5)), jnp.ones((3, 7))
    assert "lapack" not in jax.jit(jax.vmap(work)).lower(bases, centers).as_text()
    assert "lapack" in jax.jit(jnp.linalg.qr).lower(bases).as_text()
