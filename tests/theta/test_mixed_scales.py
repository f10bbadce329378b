"""Long levels, units and far centres change nothing in a sum, and small variances keep digits."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.special

import jaxlgs as lgs
import oracles

ROWS, SIGMA, CENTER = np.array([[10.0, 0], [5, 9]]), 2.0, np.array([5, 4.25])
POINTS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def summed(rows, sigma, center, reach=6):
    """Log-probabilities of POINTS, the mean and the covariance, about the likeliest point."""
    x = oracles.box([-reach] * len(rows), [reach] * len(rows))
    points = x @ rows
    log_rho = -((points - center) ** 2).sum(axis=1) / (2 * sigma**2)
    shares, mode = scipy.special.softmax(log_rho), points[log_rho.argmax()]
    mean = shares @ (points - mode)
    covariance = (points - mode).T * shares @ (points - mode) - np.outer(mean, mean)
    return scipy.special.logsumexp(log_rho), mode + mean, covariance


LOG_MASS, MEAN, COVARIANCE = summed(ROWS, SIGMA, CENTER)
LOG_PROBS = -((POINTS @ ROWS - CENTER) ** 2).sum(axis=1) / (2 * SIGMA**2) - LOG_MASS


def extended(block, along, position=2):
    """The target with orthogonal long vectors, and POINTS at one of their nearest combinations."""
    block = np.array(block, float)
    rows, center = scipy.linalg.block_diag(ROWS, block), np.r_[CENTER, along]
    top = oracles.box([-2] * len(block), [2] * len(block))
    distances = ((top @ block - along) ** 2).sum(axis=1)
    x = np.c_[POINTS, np.tile(top[distances.argmin()], (len(POINTS), 1))]
    order = np.insert([0, 1], position, np.arange(2, len(rows)))
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows[order]), SIGMA, center)
    return target, x[:, order], LOG_PROBS - np.log((distances == distances.min()).sum())


def assert_unchanged(log_probs, moments, expected):
    np.testing.assert_allclose(log_probs, expected, rtol=1e-5, atol=2e-5)
    np.testing.assert_allclose(moments.mean[:2], MEAN, rtol=2e-5)
    np.testing.assert_allclose(moments.covariance[:2, :2], COVARIANCE, rtol=1e-4, atol=1e-5)


LONG = [([[size]], [share * size]) for size in (1e5, 1e12, 1e16) for share in (0, 0.4, 0.5, -1.3)]
PAIRS = [
    ([[1e12, 0], [5e11, 9e11]], [5e11, 4.2e11]),
    ([[1e12, 0], [5e11, 9e11]], [5e11, 1e11]),
    ([[1e6, 0], [0, 1e12]], [5e5, 4e11]),
]


def test_long_vectors_change_nothing(x64):
    for (block, along), position in zip(LONG + PAIRS, itertools.cycle(range(3))):
        target, x, expected = extended(block, along, position)
        assert_unchanged(target.log_prob(x), lgs.moments(target), expected)


@jax.jit
def traced_summary(target, x, series):
    slopes = jax.grad(lambda target: target.log_prob(x[1], series))(target)
    mass_slope = jax.grad(lambda target: target.log_mass(series))(target).center
    return target.log_prob(x, series), lgs.moments(target, series), slopes.center, mass_slope


@pytest.mark.slow
def test_long_vectors_change_nothing_under_a_trace(x64):
    for (block, along), position in zip(LONG, itertools.cycle(range(3))):
        target, x, expected = extended(block, along, position)
        series = target.theta_series(sigma_range=(SIGMA, SIGMA))
        log_probs, moments, slope, mass_slope = traced_summary(target, x, series)
        assert_unchanged(log_probs, moments, expected)
        np.testing.assert_allclose(slope[:2], (ROWS[1] - MEAN) / SIGMA**2, atol=2e-5)
        np.testing.assert_allclose(mass_slope[:2], (MEAN - CENTER) / SIGMA**2, atol=2e-5)


@pytest.mark.slow
def test_a_long_vector_does_not_hide_that_a_plan_is_left():
    target, x, _ = extended([[1e5]], [4e4])
    series = target.theta_series(sigma_range=(SIGMA, SIGMA), center_slack=0)
    assert np.isfinite(traced_summary(target, x, series)[0]).all()
    denser = lgs.Lattice.from_rows(scipy.linalg.block_diag(ROWS / 10, 1e5))
    moved = lgs.LatticeGaussian(denser, SIGMA, target.center)
    assert np.isnan(traced_summary(moved, x, series)[0]).all()


@pytest.mark.parametrize("scale, far", [(1e-8, 0), (1e8, 0), (1, 10**8)])
def test_units_and_far_centres_change_nothing(x64, scale, far):
    step = np.array([far, -far])
    lattice = lgs.Lattice.from_rows(ROWS * scale)
    target = lgs.LatticeGaussian(lattice, SIGMA * scale, (CENTER + step @ ROWS) * scale)
    np.testing.assert_allclose(target.log_prob(POINTS + step), LOG_PROBS, rtol=1e-5)
    np.testing.assert_allclose(target.log_mass(), LOG_MASS, rtol=1e-5)
    covariance = np.float64(lgs.moments(target).covariance) / scale**2
    np.testing.assert_allclose(covariance, COVARIANCE, rtol=1e-5, atol=1e-6)


def test_covariances_keep_their_digits_and_are_positive_semidefinite(x64):
    random = np.random.default_rng(0)
    targets = [(np.array([[1, 0], [0.3, 1.1]]), 0.08, np.array([0.2, 0.1]))]
    for sigma in np.geomspace(0.09, 0.8, 12):
        targets.append((np.eye(2) + random.uniform(-0.3, 0.3, (2, 2)), sigma, random.random(2)))
    for rows, sigma, center in targets:
        found = lgs.moments(lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center))
        _, mean, covariance = summed(rows, sigma, center, 14)
        sizes = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
        scaled, tolerance = np.float64(found.covariance) / sizes, 1e-8 if x64 else 1e-6
        np.testing.assert_allclose(found.mean, mean, atol=tolerance)
        np.testing.assert_allclose(scaled, covariance / sizes, atol=tolerance)
        assert np.linalg.eigvalsh(scaled).min() > -tolerance


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Z3", "D3"])
def test_closed_forms_keep_small_variances(name):
    lattice, center = lgs.named_lattice(name), np.array([0.2, 0.1, -0.15])
    found = lgs.moments(lgs.LatticeGaussian(lattice, 0.11, center)).covariance
    expected = summed(lattice.basis.T, 0.11, center)[2]
    np.testing.assert_allclose(np.diag(found), np.diag(expected), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.lenient
def test_a_long_vector_changes_no_expected_slope_and_no_fit(key):
    target, _, _ = extended([[1e12]], [4e11])

    def height(sigma):
        moved = lgs.LatticeGaussian(target.lattice, sigma, target.center)
        return lgs.expectation(key, lambda point: point[1], moved, 20_000)

    slope = oracles.central_differences(
        lambda s: summed(ROWS, s[0], CENTER)[1][1], np.array([SIGMA])
    )
    assert float(jax.grad(height)(SIGMA)) == pytest.approx(float(np.ravel(slope)[0]), rel=0.15)
    points = oracles.lattice_law(ROWS, 4.0, CENTER).draw(2000) @ ROWS
    plain = lgs.fit_gaussian(lgs.Lattice.from_rows(ROWS), points)
    fitted = lgs.fit_gaussian(target.lattice, np.c_[points, np.full(len(points), 1e12)])
    np.testing.assert_allclose(
        [fitted.sigma, *fitted.center[:2]], [plain.sigma, *plain.center], 1e-5
    )
