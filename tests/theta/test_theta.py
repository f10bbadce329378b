import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

EVERY_SIGMA = np.geomspace(1e-3, 1e3, 48)
S_GRID = np.array([0.25, 0.5, 0.8, 1.0, 2**0.25, 1.25, 2.0, 4.0])
# From Jacobi's closed forms in mpmath, at 40 digits.
INVERSE_DELTA = {
    "D4": "1 1.000013949175 1.028624323492 1.138071187458 1.207106781187 1.200079919182 "
    "1.007413457168 1.000000000049",
    "E8": "1.000006974685 1.086480274077 1.725610887908 2.259266407796 1.871879838395 "
    "1.725610887908 1.086480274077 1.000006974685",
    "Leech": "1.003734885756 1.478915025415 12.96807231395 77.20397304115 20.64761697378 "
    "12.96807231395 1.478915025415 1.003734885756",
}
# Rows, σ, centre, log mass and log δ, from float64 enumeration.
SMALL = [
    (np.eye(3), 1.0, [0, 0, 0], 2.75681561567, 0.0),
    (np.eye(3), 1.0, [0.5, 0, 0], 2.75681560496, -1.07e-08),
    ([[1, 3, 0], [-2, 5, 1], [3, -4, 2]], 1.7, [0, 0, 0], 0.825230393639, -0.0046030808),
    ([[1, 3, 0], [-2, 5, 1]], 3.0, [0, 0, 0], 1.59750557247, -2.71e-08),
    ([[1, 3, 0], [-2, 5, 1]], 1.0, [0.5, 1, 2], -2.41390953313, -0.497899679),
    ([[1]], 0.126156626101008, [-0.5], -7.16083445341, -7.1608344534),
    ([[1, 1], [0, 2]], 20.0, [0, 0], 7.13619443296, 0.0),
    ([[2, 0], [1, 0.5]], 0.3, [0.7, 0.2], -0.771331474606, -1.1810831902),
    ([[2, 0], [1, 0.5]], 0.02, [0.7, 0.2], -225.0, -225.0),
]


def assert_close(actual, expected, tolerance=1e-9):
    """Absolute, or relative where the value is above 1 in size."""
    error = np.abs(np.asarray(actual, float) - expected) / np.maximum(np.abs(expected), 1)
    assert error.max() <= tolerance


@pytest.mark.slow
def test_jacobi_functions_match_mpmath(x64):
    taus = np.geomspace(1e-2, 200, 25)
    for index, ours in ((2, lgs.log_theta2), (3, lgs.log_theta3), (4, lgs.log_theta4)):
        with mpmath.workdps(320):
            exact = [mpmath.log(mpmath.jtheta(index, 0, mpmath.exp(-mpmath.pi * t))) for t in taus]
        np.testing.assert_allclose(
            ours(taus), np.array(exact, float), 1e-12 if x64 else 3e-5, 1e-300 if x64 else 1e-37
        )
    assert_close(lgs.log_theta4(1e-20), -np.pi / 4e-20, 1e-6)
    assert_close(lgs.log_theta3(1e-20), 10 * np.log(10), 1e-6)


@pytest.mark.parametrize("name", INVERSE_DELTA)
def test_inverse_delta_of_the_papers_lattices(x64, name):
    values = np.exp(-lgs.log_delta(lgs.named_lattice(name), S_GRID * cases.SIGMA_AT_S1))
    assert_close(values, np.array(INVERSE_DELTA[name].split(), float), 1e-9 if x64 else 1e-4)


@pytest.mark.parametrize(("rows", "sigma", "center", "log_mass", "log_delta"), SMALL)
def test_small_lattices(x64, rows, sigma, center, log_mass, log_delta):
    lattice, tolerance = lgs.Lattice.from_rows(rows), 1e-9 if x64 else 1e-4
    assert_close(lgs.log_mass(lattice, sigma, center), log_mass, tolerance)
    assert_close(lgs.log_delta(lattice, sigma, center), log_delta, tolerance)
    law = oracles.lattice_law(rows, sigma, center)
    log_probs = lgs.LatticeGaussian(lattice, sigma, center).log_prob(law.values)
    assert_close(log_probs, np.log(law.probabilities), tolerance)


@pytest.mark.parametrize("name", ["Z3", "A2", "A5", "D5", "E6", "E7", "E8"])
def test_closed_forms_agree_with_enumeration(float64, name):
    named = lgs.named_lattice(name).scaled(1.7)
    named = named.change_basis(oracles.unimodular(named.dimension, 3))
    center = np.random.default_rng(0).normal(size=named.ambient_dimension)
    for lattice, point in ((named, None), (named.dual(), None), (named, center)):
        assert point is not None or lgs.theta_series(lattice).route == "closed form"
        plain = lgs.Lattice.from_columns(lattice.basis)
        assert_close(
            lgs.log_mass(lattice, EVERY_SIGMA, point),
            np.asarray(lgs.log_mass(plain, EVERY_SIGMA, point)),
        )


def test_barnes_wall_and_a_large_checkerboard(float64):
    nome = np.exp(-1 / (2 * 0.3**2))
    shells = 1 + 4320 * nome**4 + 61_440 * nome**6 + 522_720 * nome**8
    assert_close(lgs.log_mass(lgs.named_lattice("BW16"), 0.3), np.log(shells), 1e-13)
    for sigma in (0.2, 0.4, 0.9):
        nome = mpmath.exp(-1 / (2 * mpmath.mpf(sigma) ** 2))
        exact = mpmath.log(sum(mpmath.jtheta(k, 0, nome) ** 500 for k in (3, 4)) / 2)
        assert_close(lgs.log_mass(lgs.named_lattice("D500"), sigma), float(exact))


def test_e8_in_disguise(x64):
    e8 = lgs.named_lattice("E8")
    basis = oracles.rotation(8) @ (e8.basis @ oracles.unimodular(8, 30).astype(float))
    expected = np.asarray(lgs.log_mass(e8, EVERY_SIGMA))
    disguised = lgs.log_mass(lgs.Lattice.from_columns(basis), EVERY_SIGMA)
    assert_close(disguised, expected, 1e-9 if x64 else 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_lattices_match_brute_force(float64, seed):
    rng = np.random.default_rng(seed)
    rows, center = rng.normal(size=(3, 3 + seed % 2)), 5 * rng.normal(size=3 + seed % 2)
    lattice = lgs.Lattice.from_rows(rows, reduce=True)
    sigmas = np.geomspace(0.02, 1.5, 48) * lattice.gram_schmidt_norms.min()
    expected = [oracles.lattice_law(lattice.basis.T, sigma, center).log_mass for sigma in sigmas]
    assert_close(lgs.log_mass(lgs.Lattice.from_rows(rows), sigmas, center), expected)


def spread_basis(rng):
    coupling = np.eye(8) + np.triu(rng.uniform(-0.5, 0.5, (8, 8)), 1)
    return np.geomspace(0.01, 100, 8)[:, None] * coupling


@pytest.mark.parametrize("n", [2, 5, 10, "spread"])
def test_the_mass_is_certified_and_invariant(float64, n):
    rng = np.random.default_rng(7)
    basis = spread_basis(rng) if n == "spread" else rng.normal(size=(n, n))
    n, lattice = len(basis), lgs.Lattice.from_columns(basis)
    center, turn = rng.normal(size=n), oracles.rotation(n)
    series = lgs.theta_series(lattice, center)
    assert series.error_bound <= 1e-9 and tuple(series.sigma_range) == (0, np.inf)
    mass = np.asarray(lgs.log_mass(lattice, EVERY_SIGMA, center, series))
    for other, point in (
        (lgs.Lattice.from_columns(turn @ basis), turn @ center),
        (lattice.change_basis(oracles.unimodular(n, 10)), center),
        (lattice, center + basis @ rng.integers(-50, 50, n)),
    ):
        assert_close(lgs.log_mass(other, EVERY_SIGMA, point), mass, 2e-9)


@pytest.mark.slow
def test_mixed_sums_match_a_product_of_integer_masses(float64):
    norms, center, turn = np.geomspace(0.01, 100, 8), np.arange(8) / 3, oracles.rotation(8)
    sigmas = np.geomspace(3e-3, 30, 48)
    expected = oracles.log_integer_mass(sigmas[:, None] / norms, center / norms).sum(axis=1)
    lattice = lgs.Lattice.from_columns(turn * norms)
    assert_close(lgs.log_mass(lattice, sigmas, turn @ center), expected)


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_the_certificate_bounds_the_true_error(float64, rtol):
    case = cases.NARROW["off-centre"]
    lattice, sigmas = case.target().lattice, np.geomspace(0.05, 1.5, 48)
    series = lgs.theta_series(lattice, case.center, rtol=rtol, center_slack=0)
    exact = [oracles.lattice_law(case.rows, sigma, case.center).log_mass for sigma in sigmas]
    error = np.abs(np.asarray(lgs.log_mass(lattice, sigmas, case.center, series)) - exact).max()
    assert 1e-13 < error <= series.error_bound <= rtol


@pytest.mark.slow
def test_a_plan_refuses_what_it_does_not_cover(float64):
    lattice = lgs.Lattice.from_rows(cases.SKEWED)
    series = lgs.theta_series(lattice, None, (0.05, 0.1), center_slack=0)
    with pytest.raises(ValueError, match=r"certifies sigma from 0\.05 to 0\.1"):
        lgs.log_mass(lattice, 0.5, series=series)
    with pytest.raises(ValueError, match="does not cover"):
        lgs.log_mass(lattice, 0.08, [0.41, 0.33, 0.27], series)
    traced = jax.jit(lambda sigma: lgs.log_mass(lattice, sigma, series=series))
    assert np.isnan(traced(jnp.array([0.08, 0.5, -1.0]))).tolist() == [False, True, True]


@pytest.mark.slow
def test_a_moved_basis_or_centre_is_right_or_nan(float64):
    rng, rows = np.random.default_rng(0), np.array(cases.SKEWED)
    series = lgs.theta_series(lgs.Lattice.from_rows(rows), center_slack=0.1, basis_slack=0.05)
    mass = jax.jit(lambda b, s, c: lgs.log_mass(lgs.Lattice.from_rows(b), s, c, series))
    covered = []
    for size in np.geomspace(1e-3, 0.4, 60):
        moved = rows @ (np.eye(3) + size * rng.normal(size=(3, 3)))
        sigma, center = rng.uniform(0.05, 0.8), size * rng.normal(size=3)
        value = float(mass(moved, sigma, center))
        covered.append(np.isfinite(value))
        if covered[-1]:
            assert_close(value, oracles.lattice_law(moved, sigma, center).log_mass)
    assert all(covered[:20]) and not all(covered)


def test_a_large_lattice_is_refused_and_pointed_to_the_estimator():
    lattice = lgs.Lattice.from_columns(np.random.default_rng(0).normal(size=(60, 60)))
    with pytest.raises(ValueError, match=r"past the budget.*estimate_log_mass"):
        lgs.theta_series(lattice)


@pytest.mark.parametrize("is_named", [True, False])
def test_a_tiny_flatness_factor_keeps_its_digits(x64, is_named):
    lattice = lgs.named_lattice("E8")
    lattice = lattice if is_named else lgs.Lattice.from_columns(lattice.basis)
    sigmas = np.array([0.1, 0.3, 0.5, 1.0, 1.4, 30.0])
    counts = [240 * sum(d**3 for d in range(1, k + 1) if k % d == 0) for k in range(1, 200)]
    exponents = np.log(counts) - 4 * np.pi**2 * sigmas[:, None] ** 2 * np.arange(1, 200)
    expected = np.logaddexp.reduce(exponents, axis=1)
    assert_close(lgs.log_flatness_factor(lattice, sigmas), expected, 1e-9 if x64 else 1e-5)
    flatness = lgs.flatness_factor(lattice, sigmas)
    np.testing.assert_allclose(flatness, np.exp(expected), 1e-8 if x64 else 1e-4)


@pytest.mark.slow
def test_the_smoothing_parameter_inverts_the_flatness_factor(float64):
    epsilons, lattice = np.array([1e-30, 1e-6, 0.5, 40.0]), lgs.Lattice.from_rows(cases.NON_SQUARE)
    sigmas = np.asarray(lgs.smoothing_parameter(lattice, epsilons))
    dual = oracles.box([-25] * 3, [25] * 3) @ np.linalg.pinv(lattice.basis)
    norms = np.sort((dual**2).sum(axis=1))[1:]
    sums = np.exp(-2 * np.pi**2 * sigmas[:, None] ** 2 * norms).sum(axis=1)
    np.testing.assert_allclose(sums, epsilons, rtol=1e-7)
