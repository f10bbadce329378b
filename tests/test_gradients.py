import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import cases
import jaxlgs as lgs
import oracles

ROWS, CENTER, X = np.array([[1.3, 0.2, 0.1], [0.9, 0.7, -0.3]]), [0.7, -0.4, 0.3], [[1, -2]]
GRID = oracles.box([-45, -45], [45, 45])


def pack(sigma, center=CENTER, rows=ROWS):
    return np.concatenate([[sigma], center, np.ravel(rows)])


def unpack(parameters):
    return parameters[4:].reshape(2, 3), parameters[0], parameters[1:4]


def independent_values(parameters):
    rows, sigma, center = unpack(parameters)

    def log_rho(x, center):
        return -((x @ rows - center) ** 2).sum(axis=1) / (2 * sigma**2)

    inside = center @ np.linalg.pinv(rows) @ rows
    widths = oracles.klein_levels(rows, sigma, center, X)[0]
    log_mass = scipy.special.logsumexp(log_rho(GRID, center))
    dual_norms = ((GRID[GRID.any(axis=1)] @ np.linalg.pinv(rows).T) ** 2).sum(axis=1)
    return np.array(
        [
            log_mass,
            scipy.special.logsumexp(log_rho(GRID, inside))
            - oracles.log_integer_mass(widths, 0.0).sum(),
            np.exp(-2 * np.pi**2 * sigma**2 * dual_norms).sum(),
            log_rho(np.array(X), center)[0] - log_mass,
            oracles.klein_log_prob(rows, sigma, center, X)[0],
        ]
    )


def our_values(parameters, series):
    rows, sigma, center = unpack(parameters)
    lattice = lgs.Lattice.from_rows(rows)
    target = lgs.LatticeGaussian(lattice, sigma, center)
    return jnp.stack(
        [
            lgs.log_mass(lattice, sigma, center, series),
            lgs.log_delta(lattice, sigma, center, series),
            lgs.flatness_factor(lattice, sigma, series),
            target.log_prob(X, series)[0],
            lgs.klein_log_prob(target, X)[0],
        ]
    )


def plan():
    return lgs.theta_series(
        lgs.Lattice.from_rows(ROWS), rtol=1e-13, center_slack=np.inf, basis_slack=0.01
    )


@jax.jit
def derivatives(parameters, series):
    """Forward, reverse, and forward over reverse."""
    reverse = jax.jacrev(our_values)
    return (
        jax.jacfwd(our_values)(parameters, series),
        *jax.vmap(
            lambda direction: jax.jvp(lambda p: reverse(p, series), [parameters], [direction]),
            out_axes=(None, 0),
        )(jnp.eye(len(parameters))),
    )


@pytest.mark.slow
def test_derivatives_match_finite_differences_on_every_route(float64):
    series = plan()
    for sigma in np.geomspace(0.1, 1.5, 7):
        for point in (pack(sigma), pack(sigma, [0, 0, 0])):
            forward, reverse, second = derivatives(point, series)
            expected = oracles.central_differences(independent_values, point).T
            np.testing.assert_allclose(forward, expected, rtol=1e-6, atol=1e-6)
            np.testing.assert_allclose(reverse, expected, rtol=1e-6, atol=1e-6)
            expected = oracles.central_differences(lambda p: derivatives(p, series)[1], point)
            np.testing.assert_allclose(second, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_no_derivative_is_nan_at_a_seam(x64):
    series = plan()
    at_branch_points = np.outer(lgs.Lattice.from_rows(ROWS).gram_schmidt_norms, [cases.SIGMA_AT_S1])
    underflowing = np.linspace(1, 9, 33)  # where the dual terms leave either float's range
    for sigma in [*np.geomspace(1e-4, 1e5, 60), *underflowing, *at_branch_points.ravel()]:
        for center in (CENTER, [0, 0, 0], ROWS[0] / 2):
            assert all(np.isfinite(part).all() for part in derivatives(pack(sigma, center), series))


@pytest.mark.slow
def test_a_plan_that_no_longer_covers_the_basis_says_so(float64):
    moved = pack(0.3, rows=ROWS * [[1.0], [1.6]])
    assert np.isnan(derivatives(moved, plan())[1][:4, 0]).all()
    with pytest.raises(ValueError, match="does not cover"):
        lgs.log_mass(lgs.Lattice.from_rows(unpack(moved)[0]), 0.3, series=plan())


@pytest.mark.slow
def test_grad_alone_plans_for_itself_and_jit_asks_for_a_plan(float64):
    def log_mass(center):
        return lgs.log_mass(lgs.Lattice.from_rows(ROWS), 0.3, center)

    expected = oracles.central_differences(independent_values, pack(0.3))[1:4, 0]
    np.testing.assert_allclose(jax.grad(log_mass)(jnp.array(CENTER)), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="pass series=series"):
        jax.jit(log_mass)(jnp.array(CENTER))


def test_closed_forms_are_differentiable_at_every_sigma(x64):
    e8, sigmas = lgs.named_lattice("E8"), np.geomspace(1e-3, 1e4, 71)
    slope = jax.grad(lambda sigma: lgs.log_mass(e8, sigma))
    slopes, curvatures = jax.jit(jax.vmap(jax.value_and_grad(slope)))(sigmas)
    assert np.isfinite(curvatures).all()
    for sigma, ours in zip(sigmas, slopes, strict=True):
        law = oracles.e8_shell_law(min(sigma, 1.2), shells=100)
        mean_norm = 2 * law.values[:, 0] @ law.probabilities if sigma < 1.2 else 8 * sigma**2
        assert float(ours) == pytest.approx(mean_norm / sigma**3, 1e-9 if x64 else 1e-4, 1e-12)


@pytest.mark.slow
def test_the_smoothing_parameter_is_differentiated_implicitly(float64):
    def independent(parameters):
        def excess(sigma):
            return independent_values(np.r_[sigma, parameters[1:]])[2] - parameters[0]

        return scipy.optimize.brentq(excess, 0.2, 2, xtol=1e-14)

    def ours(parameters, series):
        rows, epsilon, _ = unpack(parameters)
        return lgs.smoothing_parameter(lgs.Lattice.from_rows(rows), epsilon, series)

    expected = oracles.central_differences(independent, pack(0.05))
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(pack(0.05), plan()), expected, 1e-6, 1e-8)


@pytest.mark.parametrize("name", ["off-centre", "non-square, smooth"])
def test_moments_match_enumeration(float64, name):
    case = cases.ALL[name]
    law = case.law()
    points = law.values @ np.array(case.rows)
    mean, covariance = lgs.moments(case.target())
    np.testing.assert_allclose(mean, law.probabilities @ points, atol=1e-7)
    expected = np.cov(points.T, aweights=law.probabilities, bias=True)
    np.testing.assert_allclose(covariance, expected, atol=1e-6)


@pytest.mark.slow
def test_expectations_gradients_agree_with_enumeration(key):
    def function(point):
        return 100 + point[0] ** 2 + abs(point[1] - 3) * point[2]

    def exact(parameters, log_prob):
        rows, sigma, center = unpack(parameters)
        near = GRID[np.abs(GRID).max(axis=1) < 12]
        shares = scipy.special.softmax(log_prob(rows, sigma, center, near))
        return shares @ function((near @ rows).T)

    def estimate(parameters, key):
        rows, sigma, center = unpack(parameters)
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center)
        return lgs.expectation(key, function, target, 500)

    def log_rho(rows, sigma, center, x):
        return -((x @ rows - center) ** 2).sum(axis=1) / (2 * sigma**2)

    point, gradient = pack(0.25), jax.jit(jax.grad(estimate))
    gradients = np.array([gradient(point, each) for each in jax.random.split(key, 1000)])
    truth, klein = (
        oracles.central_differences(lambda p, law=law: exact(p, law), point)
        for law in (log_rho, oracles.klein_log_prob)
    )
    assert oracles.is_mean(gradients, truth) and not oracles.is_mean(gradients, klein)
    # Without a baseline, the constant 100 would raise this some hundredfold.
    assert gradients.std(axis=0).max() < 0.25 * np.abs(truth).max()


def test_the_estimator_refuses_to_be_differentiated(key):
    def estimate(sigma):
        target = lgs.LatticeGaussian(lgs.named_lattice("Z2"), sigma)
        return lgs.estimate_log_mass(key, target, 64).value

    with pytest.raises(ValueError, match="not differentiable"):
        jax.make_jaxpr(jax.grad(estimate))(0.5)
