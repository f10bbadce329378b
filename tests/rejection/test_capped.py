"""Capped rejection: its bound, its law, and the centres and requests that it refuses."""

import functools
import math

import jax
import mpmath
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxlgs as lgs
import oracles
from jaxlgs.distribution import Form
from jaxlgs.prepare.problem import prepare
from jaxlgs.rejection import cap, uniformity

# Reduced already, so the oracle's levels are the sampler's.
SQUARE = np.array([[1.0, 0.0, 0.0], [0.45, 0.95, 0.0], [-0.4, 0.46, 0.9]])
NON_SQUARE = SQUARE @ oracles.rotation(4)[:3]
SIGMA, LOOSE, COUNT = 0.25, 0.5, 10_000
TRAPDOOR, TRAPDOOR_SIGMA, SIGNATURES = oracles.trapdoor_rows(256), 50.0, 500


@functools.cache
def trapdoor():
    return lgs.Lattice.from_rows(TRAPDOOR)


def cap_of(lattice, sigma, total_variation):
    return cap.plan_cap(prepare(Form.of(lgs.LatticeGaussian(lattice, sigma))), total_variation)


def laws(rows, sigma, center, log_cap):
    """The exact law, the capped one by its definition, and where the weight is past the cap."""
    exact = oracles.lattice_law(rows, sigma, center)
    widths, centers = oracles.klein_levels(rows, sigma, center, exact.values)
    factors = oracles.log_integer_mass(widths, centers) - np.log(widths * math.sqrt(2 * math.pi))
    log_weights = factors[:, :-1].sum(axis=1)  # no draw moves the last level's centre
    log_klein = oracles.klein_log_prob(rows, sigma, center, exact.values)
    capped = scipy.special.softmax(log_klein + np.minimum(log_weights, log_cap))
    return exact, oracles.Law(exact.values, capped), log_weights > log_cap


def true_log_moment(width, power):
    nome = mpmath.exp(-2 * (mpmath.pi * width) ** 2)
    pieces = mpmath.linspace(0, 0.5, 5)
    half = mpmath.quad(lambda u: mpmath.jtheta(3, mpmath.pi * u, nome) ** power, pieces)
    return mpmath.log(2 * half)


@pytest.mark.parametrize("width", [0.12, 0.3, 0.5, 0.9])
def test_moments_are_tight_and_err_only_upwards(width):
    powers = np.array([2, 7, -1.25, -3.5, 3000, -400.5])
    with mpmath.workdps(25):
        true = np.array([float(true_log_moment(width, power)) for power in powers])
    errors = (cap.log_moments(np.array([width]), powers) - true) / (1 + abs(true))
    assert (errors > -1e-12).all()
    assert width < 0.3 or (errors[:4] < 1e-12).all()


@pytest.mark.parametrize("total_variation", [1e-2, 1e-6, 2.0**-64])
def test_the_cap_is_the_least_that_the_bound_allows(total_variation):
    """Against the bound in mpmath, minimised over all real exponents."""
    n, width = 400, 0.45
    nome = mpmath.exp(-2 * (mpmath.pi * width) ** 2)
    logs = np.array(
        [float(mpmath.log(mpmath.jtheta(3, mpmath.pi * k / 500, nome))) for k in range(500)]
    )

    def log_cap(exponents):
        s, q = 1 + np.exp(exponents)
        p = q / (q - 1)
        up, down = (n * scipy.special.logsumexp(t * logs, b=1 / 500) for t in (s * p, -q))
        log_factor = (s - 1) * math.log(s - 1) - s * math.log(s)
        return (log_factor + up / p + down / q - math.log(total_variation)) / (s - 1)

    least = scipy.optimize.minimize(log_cap, [1.0, 1.0], method="Nelder-Mead").fun
    rows = np.eye(n + 1) + np.eye(n + 1, k=-1) * 0.3  # all levels but the last can move
    found = cap_of(lgs.Lattice.from_rows(rows), width, total_variation)
    assert least <= found.log_trials < 1.005 * least
    assert found.total_variation == total_variation


@pytest.mark.parametrize(("sigma", "bound"), [(0.25, 0.5), (0.25, 0.02), (0.35, 0.05), (0.3, 0.01)])
def test_the_true_mean_total_variation_is_under_the_bound(sigma, bound):
    planned = cap_of(lgs.Lattice.from_rows(SQUARE), sigma, bound)
    distances, shares_over = [], []
    for center in oracles.uniform_centers(SQUARE, 150):
        exact, capped, is_over = laws(SQUARE, sigma, center, planned.log_trials)
        distances.append(abs(exact.probabilities - capped.probabilities).sum() / 2)
        shares_over.append(capped.probabilities[is_over].sum())
    assert bound / 200 < np.mean(distances) < planned.total_variation == bound
    assert 0 < np.mean(shares_over) < planned.share_over


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "is_traced"), [(SQUARE, False), (NON_SQUARE, True)], ids=["concrete", "traced"]
)
def test_capped_draws_have_the_law_of_their_definition(key, x64, rows, is_traced):
    lattice = lgs.Lattice.from_rows(rows)
    distinct = np.array([[0.6, 0.3, 0.4], [100.3, -7.4, 3.6]]) @ rows + 0.05

    def draw(key, centers):
        return lgs.sample_at_centers(key, lattice, SIGMA, centers, LOOSE)

    draws = (jax.jit(draw) if is_traced else draw)(key, np.tile(distinct, (COUNT // 2, 1)))
    assert draws.is_valid.all()
    assert draws.total_variation == LOOSE
    num_over = 0
    for index, center in enumerate(distinct):
        x = np.asarray(draws.coefficients[index::2])
        exact, capped, is_over = laws(rows, SIGMA, center, cap_of(lattice, SIGMA, LOOSE).log_trials)
        klein = np.exp(oracles.klein_log_prob(rows, SIGMA, center, exact.values))
        assert capped.p_value(x) > oracles.LEVEL
        assert max(exact.p_value(x), oracles.Law(exact.values, klein).p_value(x)) < oracles.LEVEL
        num_over += (x[:, None] == exact.values[None, is_over]).all(axis=2).sum()
    assert int(draws.num_over_cap) == num_over > 0


@pytest.mark.slow
def test_draws_do_not_depend_on_the_devices(key):
    lattice, centers = lgs.Lattice.from_rows(SQUARE), oracles.uniform_centers(SQUARE, COUNT)
    alone, spread = (
        lgs.sample_at_centers(key, lattice, SIGMA, centers, LOOSE, devices=jax.devices()[:count])
        for count in (1, 3)
    )
    for name in ("coefficients", "num_trials", "num_over_cap"):
        assert np.array_equal(getattr(alone, name), getattr(spread, name))


def test_a_cap_that_would_not_help_leaves_the_draws_exact(key):
    lattice, centers = lgs.Lattice.from_rows(SQUARE), np.zeros((50, 3))
    exact, asked = (lgs.sample_at_centers(key, lattice, SIGMA, centers, t) for t in (None, 1e-30))
    assert np.array_equal(exact.coefficients, asked.coefficients)
    assert (exact.total_variation, exact.num_over_cap) == (None, None)
    assert (asked.total_variation, asked.num_over_cap) == (0, 0)


def klein_draws(rows, sigma, centers):
    """Klein's algorithm in NumPy, at a centre each."""
    orthonormal, triangle = np.linalg.qr(rows.T)
    rotated, x = centers @ orthonormal, np.zeros(centers.shape)
    rng = np.random.default_rng(0)
    for i in reversed(range(len(rows))):
        middle = (rotated[:, i] - x @ triangle[i]) / triangle[i, i]
        window = np.round(middle)[:, None] + np.arange(-6, 7)
        logs = -(((window - middle[:, None]) * triangle[i, i] / sigma) ** 2) / 2
        x[:, i] = window[:, 0] + (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
    return x


def test_the_offset_score_is_standard_normal_for_enumerated_draws():
    centers = np.random.default_rng(0).normal(size=(600, 3)) * 0.2
    x = np.vstack([oracles.lattice_law(SQUARE, 0.2, c).draw(1, i) for i, c in enumerate(centers)])
    scores = [oracles.offset_score(SQUARE, 0.2, centers[i::30], x[i::30]) for i in range(30)]
    assert abs(np.sum(scores)) / math.sqrt(30) < oracles.STANDARD_ERRORS
    assert 0.5 < np.std(scores) < 1.6


@pytest.mark.slow
def test_capped_draws_pass_in_high_dimension_where_klein_fails(key):
    centers = oracles.uniform_centers(TRAPDOOR, SIGNATURES)
    draws = lgs.sample_at_centers(key, trapdoor(), TRAPDOOR_SIGMA, centers, 1e-6)
    score = functools.partial(oracles.offset_score, TRAPDOOR, TRAPDOOR_SIGMA, centers)
    assert abs(score(draws.coefficients)) < oracles.STANDARD_ERRORS
    assert score(klein_draws(TRAPDOOR, TRAPDOOR_SIGMA, centers)) < -2 * oracles.STANDARD_ERRORS
    trials = cap_of(trapdoor(), TRAPDOOR_SIGMA, 1e-6).trials
    assert 0.8 * trials < draws.num_trials / SIGNATURES < 1.4 * trials < 100
    assert cap_of(trapdoor(), TRAPDOOR_SIGMA, 0.0).trials > 5e4


def chosen_centers():
    orthonormal, triangle = np.linalg.qr(TRAPDOOR.T)
    planted = TRAPDOOR[7] + np.random.default_rng(0).normal(size=256) * 15
    return np.array([np.zeros(256), planted, orthonormal @ np.diag(triangle) * 0.49])


@pytest.mark.parametrize("index", range(3), ids=["zero", "planted", "corner"])
def test_a_centre_that_is_plainly_not_uniform_is_refused(key, index):
    centers = np.vstack([oracles.uniform_centers(TRAPDOOR, 2), chosen_centers()[index]])
    with pytest.raises(ValueError, match="uniform modulo the lattice, but centre 2"):
        lgs.sample_at_centers(key, trapdoor(), TRAPDOOR_SIGMA, centers, 1e-6)


@pytest.mark.slow
def test_traced_centres_that_are_not_uniform_are_marked(key):
    centers = np.vstack(
        [chosen_centers(), np.full(256, np.nan), oracles.uniform_centers(TRAPDOOR, 2)]
    )
    draws = jax.jit(lambda c: lgs.sample_at_centers(key, trapdoor(), 55.0, c, 2.0**-64))(centers)
    assert draws.is_valid.tolist() == [False] * 4 + [True] * 2
    assert np.isnan(draws.points).any(axis=1).tolist() == [True] * 4 + [False] * 2
    assert draws.total_variation == 2.0**-64


@pytest.mark.slow
def test_centres_at_which_the_cap_bites_too_often_are_refused_or_marked(key):
    lattice, centers = lgs.Lattice.from_rows(SQUARE), np.full((COUNT, 3), 0.02)

    def draw(key):
        return lgs.sample_at_centers(key, lattice, SIGMA, centers, 0.005)

    with pytest.raises(ValueError, match=r"uniform modulo the lattice.* passed the cap"):
        draw(key)
    assert not jax.jit(draw)(key).is_valid.any()


@pytest.mark.parametrize("n", [1, 3, 100])
def test_the_threshold_on_offsets_is_passed_no_more_often_than_it_says(n):
    rng = np.random.default_rng(0)
    scales = np.geomspace(1, 0.01, n)
    sums = rng.uniform(0, 0.5, (50_000, n)) ** 2 @ scales
    assert 1e-3 < (sums <= uniformity._least_square_sum(scales, 0.05)).mean() < 0.05


@pytest.mark.slow
def test_preimages_of_random_syndromes_may_be_capped(key):
    rng = np.random.default_rng(0)
    matrix, syndromes = rng.integers(0, 257, (12, 24)), rng.integers(0, 257, (2000, 12))
    lattice = lgs.qary_lattice(matrix, 257, reduce=True)
    arguments = key, lattice, matrix, syndromes, 257, 7.0, 1
    x, info = lgs.sample_preimages(*arguments, 1e-3, return_info=True)
    assert np.array_equal(x, lgs.sample_preimages(*arguments, total_variation=1e-3))
    assert np.array_equal(np.asarray(x)[:, 0] @ matrix.T % 257, syndromes)
    # Over all syndromes, the solutions are the Gaussian over the integers.
    assert oracles.is_mean((np.asarray(x) ** 2).sum(axis=(1, 2)), 24 * 7.0**2)
    assert info.total_variation == 1e-3
    assert info.num_trials < lgs.sample_preimages(*arguments, return_info=True)[1].num_trials / 1.5
    with pytest.raises(ValueError, match="uniform modulo the lattice"):
        lgs.sample_preimages(key, lattice, matrix, [0] * 12, 257, 7.0, 1, 1e-3)


@pytest.mark.slow
def test_a_hopeless_batch_names_what_would_work(key):
    centers = oracles.uniform_centers(TRAPDOOR, 3)
    with pytest.raises(
        lgs.BudgetError, match=r"total_variation=1e-06 \(about [\d.,]+ trials a draw"
    ):
        lgs.sample_at_centers(key, trapdoor(), 45.0, centers)
    with pytest.raises(lgs.BudgetError, match="within total variation 1e-06 needs about 10"):
        lgs.sample_at_centers(key, trapdoor(), 35.0, centers, 1e-6)
    with pytest.raises(lgs.BudgetError, match="within total variation 1e-06 needs about 10"):
        jax.jit(lambda c: lgs.sample_at_centers(key, trapdoor(), 35.0, c, 1e-6))(centers)


@pytest.mark.parametrize("bad", [0, 1, -0.1, 2.0, np.nan, "small", [0.1, 0.2]])
def test_a_total_variation_must_be_one_number_between_0_and_1(key, bad):
    with pytest.raises(ValueError, match="total_variation"):
        lgs.sample_at_centers(key, lgs.named_lattice("Z2"), 1.0, [[0.1, 0.2]], bad)


def test_a_cap_needs_a_concrete_width_and_memory_for_the_draws(key):
    lattice = lgs.named_lattice("Z2")
    with pytest.raises(ValueError, match="trace only the key and centres"):
        jax.jit(lambda sigma: lgs.sample_at_centers(key, lattice, sigma, [[0.1, 0.2]], 0.1))(1.0)
    with pytest.raises(lgs.BudgetError, match="GB of memory"):
        lgs.sample_at_centers(key, lattice, 1.0, np.broadcast_to([0.1, 0.2], (10**13, 2)), 0.1)
