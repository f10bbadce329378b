"""Probabilities off-centre at small σ, where their numerator and normaliser are both huge."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlgs as lgs

WIDTHS = np.array([1e-2, 1e-3, 1e-4, 1e-6])
ROWS = [[2, 0], [1, 0.5]]
# A lattice, a centre, and the number of nearest points, of which the origin is one.
HOLES = {
    "Z3": (lambda: lgs.named_lattice("Z3"), [0.5, 0.3, -0.5], 4),
    "D5": (lambda: lgs.named_lattice("D5"), [0.5] * 5, 16),
    "E8": (lambda: lgs.named_lattice("E8"), np.eye(8)[0], 16),
    "A2": (lambda: lgs.named_lattice("A2"), [2 / 3, -1 / 3, -1 / 3], 3),
    "unique": (lambda: lgs.Lattice.from_rows(ROWS), [0.37, 0.11], 1),
    "tied": (lambda: lgs.Lattice.from_rows(ROWS), [0.5, 0.25], 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HOLES)
def test_the_nearest_points_share_the_mass_under_a_trace(name):
    build, center, count = HOLES[name]
    lattice = build()
    series = lgs.theta_series(lattice, center, (1e-6, 1e-2))

    def log_prob(sigma, center):
        return lgs.LatticeGaussian(lattice, sigma, center).log_prob([0] * lattice.dimension, series)

    fixed = jax.vmap(lambda sigma: log_prob(sigma, center))(WIDTHS)
    moved, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_prob), (0, None)))(
        WIDTHS, np.array(center)
    )
    np.testing.assert_allclose([fixed, moved], -math.log(count), atol=1e-5)
    assert np.isfinite(slopes).all()
    if count == 1:
        np.testing.assert_array_equal(slopes, 0)


@pytest.mark.slow
def test_a_centre_that_has_left_the_planned_nearest_point():
    lattice = lgs.Lattice.from_rows(ROWS)
    series = lgs.theta_series(lattice, [0.49, 0.24], (1e-6, 1e-2), center_slack=0.1)

    @jax.jit
    def probabilities(center):
        return jnp.exp(
            lgs.LatticeGaussian(lattice, 1e-4, center).log_prob([[0, 0], [0, 1]], series)
        )

    np.testing.assert_allclose(probabilities(np.array([0.52, 0.26])), [0, 1], atol=1e-6)
    np.testing.assert_allclose(probabilities(np.array([0.5, 0.25])), [0.5, 0.5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("lattice", [lgs.named_lattice("Z1"), lgs.Lattice.from_rows([[1]])])
def test_a_concrete_near_tie_is_resolved(lattice):
    values = lgs.LatticeGaussian(lattice, 1e-4, [0.5 + 1e-8]).log_prob([[0], [1]])
    assert values.dtype == np.float32
    np.testing.assert_allclose(np.exp(values), np.array([1, math.e]) / (1 + math.e), rtol=1e-5)


def test_klein_with_a_traced_width():
    def log_prob(sigma):
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(ROWS), sigma, [0.5, 0.25])
        return lgs.klein_log_prob(target, [[0, 0], [0, 1]])

    np.testing.assert_allclose(jax.vmap(log_prob)(WIDTHS), -math.log(2), atol=1e-5)
