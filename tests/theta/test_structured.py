"""Masses and entropies from structure, counts and the profile, against independent sums."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.lattices import background
from jaxlgs.lattices.enumeration import walk_ball
from jaxlgs.theta import routes
from jaxlgs.theta.counted import CountedSeries

SIGMAS = np.array([0.08, 0.3, 0.5, 0.9, 2.5])
E8 = lgs.named_lattice("E8").basis


def assert_close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, np.asarray(expected, float), tolerance, tolerance)


def entropy_of(law):
    return -(law.probabilities * np.log(np.maximum(law.probabilities, 1e-300))).sum()


def code_log_mass(matrix, modulus, kind, sigma, center):
    """In mpmath: a kernel by the characters of its dual, and an image word by word."""
    reach = int(14 * sigma) + modulus + 2
    classes = [[0] * modulus for _ in center]
    for row, c in zip(classes, center, strict=True):
        for x in range(int(c) - reach, int(c) + reach):
            row[x % modulus] += mpmath.exp(-((x - mpmath.mpf(c)) ** 2) / 2 / sigma**2)
    words = np.array(list(itertools.product(range(modulus), repeat=len(matrix)))) @ matrix % modulus
    words = np.unique(words, axis=0)
    if kind == "kernel":
        roots = mpmath.unitroots(modulus)
        classes = [
            [sum(row[r] * roots[r * y % modulus] for r in range(modulus)) for y in range(modulus)]
            for row in classes
        ]
    total = sum(mpmath.fprod(map(list.__getitem__, classes, word)) for word in words.tolist())
    return mpmath.log(mpmath.re(total) / (len(words) if kind == "kernel" else 1))


CODES = [("kernel", 2, 5, 100), ("kernel", 6, 2, 40), ("image", 3, 3, 60), ("image", 4, 2, 20)]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "modulus", "k", "m"), CODES)
def test_the_mass_and_entropy_of_a_code(float64, kind, modulus, k, m):
    rng = np.random.default_rng(m)
    matrix, center = rng.integers(modulus, size=(k, m)), 3 * rng.normal(size=m)
    lattice = lgs.qary_lattice(matrix, modulus, kind)
    with mpmath.workdps(120):
        for point in (center, 0 * center):

            def exact(sigma, point=point):
                return code_log_mass(matrix, modulus, kind, mpmath.mpf(sigma), point)

            assert_close(lgs.log_mass(lattice, SIGMAS, point), [exact(s) for s in SIGMAS])
            slope = mpmath.diff(exact, 0.5, h=1e-20)
            assert_close(jax.grad(lambda s, c=point: lgs.log_mass(lattice, s, c))(0.5), slope)
            target = lgs.LatticeGaussian(lattice, 0.5, point)
            assert_close(lgs.entropy(target), exact(0.5) + slope / 4)
        shift = lattice.log_volume - m * np.log(SIGMAS[:4] * (2 * np.pi) ** 0.5)
        excess = [mpmath.expm1(exact(s) + each) for s, each in zip(SIGMAS, shift, strict=False)]
    np.testing.assert_allclose(lgs.flatness_factor(lattice, SIGMAS[:4]), np.float64(excess), 1e-6)


def turned_sum(seed=0):
    """Unlike parts, lines and copies among them, shuffled and turned."""
    parts = [np.array(cases.SKEWED), np.eye(1) * 0.7, np.eye(1) * 2.0, *[[[1, 0], [0.4, 0.9]]] * 5]
    rows = scipy.linalg.block_diag(*parts)
    rng, turn = np.random.default_rng(seed), oracles.rotation(len(rows))
    center = 3 * rng.normal(size=len(rows))
    pieces = np.split(center, np.cumsum([len(part) for part in parts])[:-1])

    def laws(sigma):
        return [oracles.lattice_law(p, sigma, c) for p, c in zip(parts, pieces, strict=True)]

    return lgs.Lattice.from_rows(rng.permutation(rows) @ turn), center @ turn, laws


@pytest.mark.slow
def test_the_mass_entropy_and_moments_of_a_sum(x64):
    (lattice, center, laws), tolerance = turned_sum(), 1e-9 if x64 else 2e-5
    assert routes.automatic_series(lattice, None, SIGMAS).route == "orthogonal sum"
    expected = [sum(law.log_mass for law in laws(sigma)) for sigma in SIGMAS]
    assert_close(lgs.log_mass(lattice, SIGMAS, center), expected, tolerance)
    for sigma in (0.08, 0.5):
        target = lgs.LatticeGaussian(lattice, sigma, center)
        assert_close(lgs.entropy(target), sum(map(entropy_of, laws(sigma))), 10 * tolerance)
    nearest = lgs.babai(lattice, center)
    distance = ((lattice.basis @ np.asarray(nearest) - center) ** 2).sum()
    assert_close(target.log_prob(nearest), -2 * distance - expected[2], tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["sum", "code"])
def test_a_traced_centre_and_width_need_no_plan(float64, which):
    lattice, center, _ = turned_sum()
    if which == "code":
        lattice = lgs.qary_lattice(np.random.default_rng(0).integers(3, size=(3, 15)), 3).scaled(
            0.6
        )

    def mass(both):
        return lgs.log_mass(lattice, both[0], both[1:])

    point = np.concatenate([[0.4], center])
    value, slope = jax.jit(jax.value_and_grad(mass))(point)
    assert_close(value, mass(point))
    assert_close(slope, oracles.central_differences(mass, point), 1e-6)


@pytest.mark.slow
def test_32_turned_copies_of_e8(float64):
    lattice = lgs.Lattice.from_columns(oracles.rotation(256) @ np.kron(np.eye(32), E8))
    laws = [oracles.e8_shell_law(sigma, 400) for sigma in SIGMAS]
    assert_close(lgs.log_mass(lattice, SIGMAS), [32 * law.log_mass for law in laws])
    # E8 is its own dual, with 240 vectors of norm 2.
    assert_close(lgs.log_flatness_factor(lattice, [0.4, 9.0])[1], np.log(32 * 240) - 324 * np.pi**2)


def test_a_structured_series_serves_its_own_basis_alone(float64):
    lattice = lgs.qary_lattice(np.random.default_rng(0).integers(2, size=(4, 40)), 2)
    series = pickle.loads(pickle.dumps(lgs.theta_series(lattice)))
    target, other = (lgs.LatticeGaussian(each, 0.4) for each in (lattice, lattice.scaled(1.01)))
    traced = jax.jit(lambda target, series: target.log_mass(series))
    assert series.route == "code" and np.isnan(traced(other, series))
    assert_close(traced(target, series), target.log_mass())
    with pytest.raises(ValueError, match="does not cover"):
        other.log_mass(series)
    with pytest.raises(ValueError, match="breaks the structure"):
        jax.grad(lambda b: lgs.log_mass(lgs.Lattice.from_columns(b), 0.4, None, series))(
            jnp.asarray(lattice.basis)
        )


@pytest.mark.slow
def test_the_moments_of_a_long_code_match_its_draws(key, float64):
    rng = np.random.default_rng(0)
    lattice = lgs.qary_lattice(rng.integers(2, size=(4, 30)), 2)
    target = lgs.LatticeGaussian(lattice, 0.35, rng.normal(size=30))
    mean, covariance = lgs.moments(target)
    points = np.asarray(lgs.sample(key, target, 40_000).points)
    assert np.abs(points.mean(axis=0) - mean).max() < 0.015
    assert np.abs(np.cov(points.T) - covariance).max() < 0.01


@pytest.mark.parametrize("name", ["E8", "deep hole", "listed", "tie"])
def test_entropy_against_enumeration(x64, name):
    lattice, sigma, center = {
        "E8": (lgs.named_lattice("E8"), 0.4, None),
        "deep hole": (lgs.named_lattice("D4"), 0.3, [1, 0, 0.1, 0]),
        "listed": (lgs.Lattice.from_rows(cases.NON_SQUARE), 0.25, [0.3, 5, 0.1, -2]),
        "tie": (lgs.Lattice.from_rows([[1, 0], [0.5, 1]]), 1e-3, [0.5, 0]),
    }[name]
    if name == "E8":
        law = oracles.e8_shell_law(sigma)
        expected = law.log_mass + law.probabilities @ law.values[:, 0] / sigma**2
    else:
        expected = entropy_of(oracles.lattice_law(lattice.basis.T, sigma, center))
    target = lgs.LatticeGaussian(lattice, sigma, center)
    assert_close(lgs.entropy(target), expected, 1e-9 if x64 else 1e-5)


@pytest.mark.slow
def test_entropy_is_differentiable(float64):
    lattice = lgs.Lattice.from_rows(cases.SKEWED)

    def rate(both):
        return lgs.entropy(lgs.LatticeGaussian(lattice, both[0], both[1:]))

    point = np.array([0.3, 0.2, 0.4, -0.1])
    assert_close(jax.grad(rate)(point), oracles.central_differences(rate, point), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_counts_certify_a_mixed_basis_of_14_dimensions(float64, is_centred):
    rng = np.random.default_rng(0)
    parts = [lgs.Lattice.from_columns(np.eye(7) + 0.2 * rng.normal(size=(7, 7))) for _ in range(2)]
    basis = scipy.linalg.block_diag(*(part.basis for part in parts))
    lattice = lgs.Lattice.from_columns(basis @ oracles.unimodular(14, 3).astype(float))
    center, sigmas = rng.normal(size=14) * (not is_centred), np.geomspace(0.02, 20, 48)
    series = routes.plan_counted(
        lattice, routes.Center(center), routes.Request((0, np.inf), 1e-9, 10**7, None)
    )
    assert isinstance(series, CountedSeries) and series.error_bound <= 1e-9
    expected = sum(
        lgs.log_mass(part, sigmas, c, lgs.theta_series(part, c, rtol=1e-12))
        for part, c in zip(parts, np.split(center, 2), strict=True)
    )
    assert_close(lgs.log_mass(lattice, sigmas, center, series), expected)


@pytest.mark.slow
def test_counts_keep_a_tiny_flatness_factor_and_yield_to_a_gradient(float64):
    lattice = lgs.Lattice.from_columns(np.random.default_rng(3).normal(size=(9, 9)))
    sigmas, listed = np.geomspace(0.1, 30, 48), lgs.theta_series(lattice, rtol=1e-11)
    counted = routes.automatic_series(lattice, None, sigmas, for_flatness=True)
    assert isinstance(counted, CountedSeries)
    assert_close(*(lgs.log_flatness_factor(lattice, sigmas, each) for each in (counted, listed)))
    slopes = (
        jax.grad(lambda b, s=each: lgs.log_mass(lgs.Lattice.from_columns(b), 0.6, None, s))
        for each in (counted, listed)
    )
    assert_close(*(slope(jnp.asarray(lattice.basis)) for slope in slopes), 1e-7)


def test_the_walk_finds_each_point_once_in_batches():
    triangle, center = np.linalg.qr(E8)[1], np.zeros(8)
    for one_of_pair in (False, True):
        batches = list(walk_ball(triangle, center, 12.5, forms=E8, one_of_pair=one_of_pair))
        points = np.concatenate([batch.points() for batch in batches]) @ E8.T
        np.testing.assert_allclose(np.hstack([batch.sums for batch in batches]).T, points)
        assert len(batches) > 1 and len(np.unique(points, axis=0)) == len(points)
        counts = np.bincount(oracles.half_norms(points).astype(int))[1:] * (1 + one_of_pair)
        assert counts.tolist() == [240, 2160, 6720, 17520, 30240, 60480]


@pytest.fixture(scope="module")
def trapdoor():
    return lgs.Lattice.from_rows(oracles.trapdoor_rows(256))


@pytest.mark.slow
def test_the_profile_answers_where_it_can_and_refuses_elsewhere(x64, trapdoor):
    center, sigmas = 1e4 * np.random.default_rng(0).random(256), np.array([150, 165.7, 1e4])
    for point in (None, center):
        assert (np.abs(lgs.log_delta(trapdoor, sigmas, point) + 5e-10) <= 5e-10).all()
        smooth = 256 * np.log(sigmas * (2 * np.pi) ** 0.5) - trapdoor.log_volume
        assert_close(lgs.log_mass(trapdoor, sigmas, point), smooth, 1e-9 if x64 else 1e-6)
        with pytest.raises(lgs.BudgetError, match="delta_curve"):
            lgs.mixing_time(trapdoor, 50.0, point)
    assert 0 < lgs.mixing_time(trapdoor, 150.0) < 1  # a bound, and so not quite zero
    assert_close(jax.grad(lambda s: lgs.log_mass(trapdoor, s))(160.0), 1.6, 1e-6)
    assert_close(jax.jit(lambda c: lgs.log_delta(trapdoor, 160.0, c))(center), 0)
    assert_close(
        lgs.log_flatness_factor(trapdoor, 2.0), trapdoor.log_volume - 128 * np.log(8 * np.pi), 1e-6
    )
    profile = routes.automatic_series(trapdoor, None, sigmas)
    traced = jax.jit(lambda sigma: lgs.log_delta(trapdoor, sigma, None, profile))
    assert np.isnan(traced(jnp.array([160.0, 100.0]))).tolist() == [False, True]


def test_a_refused_flatness_factor_comes_with_a_bound(trapdoor):
    with pytest.raises(lgs.BudgetError, match=r"prove ε ≤ 0\.\d"):
        lgs.flatness_factor(trapdoor, 75.0)


def test_a_reduction_that_nobody_asked_for_is_not_awaited(monkeypatch):
    rng = np.random.default_rng(0)
    rows = np.eye(100, dtype=object)
    rows[:, 0] = [int.from_bytes(rng.bytes(4)) for _ in rows]
    monkeypatch.setattr(routes, "_REDUCTION_SECONDS", 0)
    monkeypatch.setattr(background, "_TICK_SECONDS", 0.01)
    with pytest.raises(lgs.BudgetError, match="reduce=True"):
        lgs.log_mass(lgs.Lattice.from_rows(rows), 100.0)
