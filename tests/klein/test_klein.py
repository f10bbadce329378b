"""The tuned kernel against the plain Algorithm 1 in `oracles`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.core.streams import Stream, key_words
from jaxlgs.klein.kernel import sweep
from jaxlgs.klein.plan import plan_klein


@pytest.mark.parametrize("name", cases.ALL)
def test_draws_match_their_own_log_probability(key, x64, name):
    case = cases.ALL[name]
    values = oracles.lattice_law(case.rows, 1.3 * case.sigma, case.center).values
    ours = np.asarray(lgs.klein_log_prob(case.target(), values), float)
    tolerance = 1e-8 if x64 else 1e-5
    np.testing.assert_allclose(ours, oracles.klein_log_prob(*case, values), tolerance, tolerance)
    assert scipy.special.logsumexp(ours) == pytest.approx(0, abs=1e-5)
    draws = lgs.klein_sample(key, case.target(), cases.DRAWS)
    assert oracles.Law.from_log_weights(values, ours).p_value(draws.coefficients) > oracles.LEVEL


@pytest.mark.parametrize("name", cases.ALL)
def test_klein_is_right_only_above_the_smoothing_width(key, x64, name):
    case = cases.ALL[name]
    p_value = case.law().p_value(lgs.klein_sample(key, case.target(), cases.DRAWS).coefficients)
    assert (p_value > oracles.LEVEL) == (name in cases.SMOOTH)


def test_klein_fails_on_e8(key, x64):
    norms = oracles.half_norms(lgs.klein_sample(key, cases.e8_at_s1(), cases.DRAWS).points)
    assert oracles.e8_shell_law(cases.SIGMA_AT_S1).p_value(norms) < oracles.LEVEL
    assert oracles.is_mean(norms == 0, 0.304048)


def assert_follows_the_plain_algorithm(key, rows, sigma, center, lanes, weight_error):
    plan = plan_klein(lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center))
    drawn = jax.jit(sweep)(plan, Stream.from_words(key_words(key)).at_lanes(jnp.arange(lanes)))
    x = np.asarray(drawn.steps.T, float) + np.asarray(plan.anchor)
    widths, centers = oracles.klein_levels(rows, sigma, center, x)
    uniforms = np.array(
        [oracles.integer_uniforms(*level) for level in zip(x.T, widths, centers.T, strict=True)]
    )
    assert min(map(oracles.uniformity_p_value, uniforms)) > oracles.LEVEL / len(widths)
    log_weights = sum(
        oracles.log_integer_mass(width, level) - oracles.log_integer_mass(width, 0.0)
        for width, level in zip(widths, centers.T, strict=True)
        if width < 3
    )
    np.testing.assert_allclose(drawn.log_weight, log_weights, atol=weight_error)
    scores = (x - centers) / widths
    np.testing.assert_allclose(drawn.deviations.T / widths[None], scores, atol=weight_error)
    is_wide = widths > 1
    correlations = np.corrcoef(scores[:, is_wide].T) - np.eye(is_wide.sum())
    assert np.abs(correlations).max() < 6.5 / np.sqrt(lanes)
    return plan


@pytest.mark.parametrize("n", [7, 45, 263], ids=["one block", "blocks", "panels"])
def test_the_kernel_follows_the_plain_algorithm(key, x64, n):
    rng = np.random.default_rng(n)
    norms = rng.permutation(np.geomspace(0.25, 5, n))
    triangle = norms[:, None] * (np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) / np.sqrt(n))
    rows, center = (oracles.rotation(n) @ triangle).T, rng.normal(size=n) * 100
    assert_follows_the_plain_algorithm(key, rows, 1.0, center, 4096, 1e-9 if x64 else 1e-3)


def test_one_basis_holds_very_narrow_and_very_wide_levels(key, x64):
    norms = np.array([1e-6, 3.0, 1e-3, 2.0, 0.5, 0.02, 1e3])
    coupling = np.eye(7) + np.triu(np.random.default_rng(0).uniform(-0.5, 0.5, (7, 7)), 1)
    coupling *= np.minimum(norms[None, :] / norms[:, None], 1)
    rows = (norms[:, None] * coupling).T
    assert_follows_the_plain_algorithm(key, rows, 1.0, np.full(7, 0.3), 4096, 1e-7 if x64 else 1e-3)


def test_float32_keeps_its_centres_on_a_badly_skewed_basis(key):
    coupling = np.eye(4) + np.triu(np.random.default_rng(1).uniform(20, 50, (4, 4)), 1)
    rows = (np.array([2.5, 0.8, 3.0, 0.7])[:, None] * coupling).T
    plan = assert_follows_the_plain_algorithm(key, rows, 1.0, np.full(4, 0.3), 20_000, 1e-4)
    assert plan.coupling.wrapped is not None


def test_a_traced_target_has_the_same_law(key):
    case = cases.NARROW["far"]
    draws = jax.jit(lambda target: lgs.klein_sample(key, target, cases.DRAWS))(case.target())
    values = oracles.lattice_law(case.rows, 1.3 * case.sigma, case.center).values
    law = oracles.Law.from_log_weights(values, oracles.klein_log_prob(*case, values))
    assert law.p_value(draws.coefficients) > oracles.LEVEL
