import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special

import jaxlgs as lgs
import oracles
from jaxlgs.integers import inversion

COUNT = 200_000


@pytest.mark.parametrize(
    ("sigma", "center"),
    [
        (1e-3, 0.5),
        (1e-3, -7.5 + 1e-6),
        (0.2, 0.31),
        (0.45, -0.2),
        (0.9, 3.5),
        (1.3, 0.1),
        (1.6, 1e6 + 0.3),
        (12.0, -0.4),
        (150.0, 0.25),
        (5000.0, 0.0),
        (1e6, 0.5),
    ],
)
def test_draws_follow_the_law(key, x64, sigma, center):
    draws = np.asarray(lgs.sample_integers(key, sigma, center, COUNT), float)
    uniforms = oracles.integer_uniforms(draws, sigma, np.full(COUNT, center))
    assert oracles.uniformity_p_value(uniforms) > oracles.LEVEL
    if sigma > 100:  # one rounded float32 normal would favour some residues
        assert oracles.uniformity_p_value((draws % 64 + 0.5) / 64) > oracles.LEVEL


@pytest.mark.parametrize("sigma", [0.2, 0.45, 0.9])
def test_a_rounded_normal_fails_the_same_test(sigma):
    draws = np.round(np.random.default_rng(0).normal(0.3, sigma, COUNT))
    uniforms = oracles.integer_uniforms(draws, sigma, np.full(COUNT, 0.3))
    assert oracles.uniformity_p_value(uniforms) < oracles.LEVEL


def test_traced_widths_of_every_size_share_a_call(key, x64):
    widths, centers = np.array([0.15, 0.8, 4.0, 3e4]), np.array([0.4, -2.25, 100.5, 7.0])
    draw = jax.jit(lambda sigma, center: lgs.sample_integers(key, sigma, center, (50_000, 4)))
    draws = np.asarray(draw(widths, centers), float)
    for column, width, center in zip(draws.T, widths, centers, strict=True):
        uniforms = oracles.integer_uniforms(column, width, np.full(len(column), center))
        assert oracles.uniformity_p_value(uniforms) > oracles.LEVEL


def test_the_inverted_distribution_function_is_accurate(x64):
    """Bisects the uniform at which each draw changes, which no feasible sample could resolve."""
    draw = jax.jit(lambda row, c, u: inversion.draw_level(row, c, u, lambda: u).step)
    distance, side = np.tile(np.arange(1, 129), 2), np.repeat([1, -1], 128)
    for width in (0.1, 0.3, 0.36, 0.5, 0.67, 1.0, 1.27, 1.28, 2.0, 2.1, 5.0, 20.0):
        row, center = jnp.asarray(inversion.tabulate(np.array(width))), 0.3125
        low, high = np.full(256, 2.0 ** (-64 if x64 else -32)), np.ones(256)
        for _ in range(60):
            middle = np.sqrt(low * high)
            is_beyond = (
                side * np.asarray(draw(row, np.full(256, center), side * middle)) >= distance
            )
            low, high = np.where(is_beyond, middle, low), np.where(is_beyond, high, middle)
        k = np.arange(-400, 401)
        shares = scipy.special.softmax(-(((k - center) / width) ** 2) / 2)
        exact = (shares * (side[:, None] * k >= distance[:, None])).sum(axis=1)
        np.testing.assert_allclose(low / 2, exact, rtol=0, atol=2e-15 if x64 else 3e-7)
        np.testing.assert_allclose(
            low / 2, exact, rtol=1e-11 if x64 else 5e-5, atol=1e-16 if x64 else 3e-10
        )


def test_log_mass_matches_mpmath(x64):
    sigma, center = np.meshgrid(np.geomspace(1e-3, 1e6, 28), [0.0, 0.25, -0.5, 1e6 + 0.125])

    def exact(width, c):
        width, c = mpmath.mpf(width), mpmath.mpf(c) % 1
        if width < 3:
            terms = (mpmath.exp(-(((k - c) / width) ** 2) / 2) for k in range(-40, 41))
            return float(mpmath.log(mpmath.fsum(terms)))
        return float(mpmath.log(width * mpmath.sqrt(2 * mpmath.pi)))

    tolerance = 1e-13 if x64 else 1e-6
    expected = np.vectorize(exact)(sigma, center)
    np.testing.assert_allclose(lgs.log_integer_mass(sigma, center), expected, tolerance, tolerance)


def test_traced_bad_input_is_flagged(key):
    draw = jax.jit(lambda sigma, c: lgs.sample_integers(key, sigma, c, return_valid=True))
    _, is_valid = draw(jnp.array([1, 0, -1, jnp.nan, 1, 1e9]), jnp.array([0, 0, 0, 0, 3e9, 0]))
    assert is_valid.tolist() == [True] + [False] * 5
