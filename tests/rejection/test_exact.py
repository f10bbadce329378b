import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import cases
import jaxlgs as lgs
import oracles


@pytest.mark.parametrize("name", cases.ALL)
def test_draws_follow_the_law(key, x64, name):
    case = cases.ALL[name]
    draws = lgs.sample(key, case.target(), cases.DRAWS)
    assert case.law().p_value(draws.coefficients) > oracles.LEVEL
    points = np.asarray(draws.coefficients) @ np.array(case.rows)
    np.testing.assert_allclose(draws.points, points, rtol=1e-6, atol=1e-5)


def test_e8_takes_one_over_delta_trials(key, x64):
    draws = lgs.sample(key, cases.e8_at_s1(), cases.DRAWS)
    norms = oracles.half_norms(draws.points)
    assert oracles.e8_shell_law(cases.SIGMA_AT_S1).p_value(norms) > oracles.LEVEL
    assert float(draws.num_trials) / cases.DRAWS == pytest.approx(2.259266, abs=0.045)


def test_draws_are_independent(key):
    target = lgs.LatticeGaussian(lgs.named_lattice("E8"), 3.0)
    x = np.asarray(lgs.sample(key, target, cases.DRAWS).points, float)
    assert len(np.unique(x, axis=0)) > cases.DRAWS - 60  # about 10 pairs collide
    spectrum = np.abs(np.fft.rfft(x[:, 0] / x[:, 0].std())) ** 2
    autocorrelations = np.fft.irfft(spectrum)[1 : cases.DRAWS // 2] / cases.DRAWS
    assert np.abs(autocorrelations).max() < 6.5 / np.sqrt(cases.DRAWS)


def test_a_planned_sampler_is_an_argument_of_jit(key):
    case = cases.NARROW["far"]
    draw = jax.jit(lambda sampler: sampler.sample(key, cases.DRAWS))
    assert case.law().p_value(draw(lgs.exact_sampler(case.target())).coefficients) > oracles.LEVEL


@pytest.mark.slow
def test_traced_targets_are_exact_or_flagged(key):
    case = cases.NARROW["off-centre"]

    def draw(sigma):
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(case.rows), sigma, case.center)
        return lgs.sample(key, target, 10_001, max_trials=1e5)

    draws = jax.vmap(draw)(jnp.array([case.sigma, -1.0, 0.01]))
    assert case.law().p_value(draws.coefficients[0]) > oracles.LEVEL
    assert draws.is_valid[0].all() and not draws.is_valid[1:].any()
    assert np.isnan(draws.points[1:]).all()


@pytest.mark.parametrize(("name", "neighbours", "norm"), [("E8", 16, 1), ("Leech", 48, 2)])
def test_a_deep_hole_is_uniform_on_its_neighbours(key, name, neighbours, norm):
    lattice = lgs.named_lattice(name)
    hole = np.sqrt(norm) * np.eye(lattice.dimension)[0]
    target = lgs.LatticeGaussian(lattice, 0.1, hole)
    draws = lgs.sample(key, target, cases.DRAWS)
    np.testing.assert_allclose(((np.asarray(draws.points) - hole) ** 2).sum(axis=1), norm, 1e-5)
    counts = np.bincount(oracles.row_labels(np.asarray(draws.coefficients)))
    assert len(counts) == neighbours
    assert scipy.stats.chisquare(counts).pvalue > oracles.LEVEL


def test_klein_is_not_uniform_at_a_deep_hole(key):
    target = lgs.LatticeGaussian(lgs.named_lattice("E8"), 0.1, np.eye(8)[0])
    draws = lgs.klein_sample(key, target, cases.DRAWS)
    assert len(np.unique(draws.coefficients, axis=0)) < 16


@pytest.mark.parametrize("sigma", [0.07, 0.12])
def test_the_expanded_tree_weighs_unequal_neighbours(key, x64, sigma):
    case = cases.Case(cases.SKEWED, sigma, [0.41, 0.33, 0.27])
    sampler = lgs.exact_sampler(case.target())
    assert sampler._envelope.tree is not None
    assert case.law().p_value(sampler.sample(key, cases.DRAWS).coefficients) > oracles.LEVEL


def test_scrambled_e8_has_the_right_law_in_float32(key):
    basis = lgs.named_lattice("E8").basis @ oracles.unimodular(8, 5000).astype(float)
    target = lgs.LatticeGaussian(lgs.Lattice.from_columns(basis), cases.SIGMA_AT_S1)
    draws = lgs.sample(key, target, cases.DRAWS)
    np.testing.assert_array_equal(np.asarray(draws.coefficients) @ basis.T, draws.points)
    law = oracles.e8_shell_law(cases.SIGMA_AT_S1)
    assert law.p_value(oracles.half_norms(draws.points)) > oracles.LEVEL


def test_a_large_integer_basis_round_a_far_centre(key):
    rng, n, sigma = np.random.default_rng(0), 256, 80.0
    rows = 110 * np.eye(n, dtype=int) + rng.integers(-3, 4, (n, n))
    center = rng.integers(0, 12_289, n)
    draws = lgs.sample(key, lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), sigma, center), 2000)
    np.testing.assert_array_equal(np.asarray(draws.coefficients, np.int64) @ rows, draws.points)
    assert oracles.is_mean(((np.asarray(draws.points) - center) ** 2).sum(axis=1), n * sigma**2)


def test_hopeless_rejection_is_refused_with_its_cost():
    basis = scipy.linalg.block_diag(*[lgs.named_lattice("E8").basis] * 32)
    basis += np.eye(256, k=8) / 64  # ties each copy to the next, and keeps every level's width
    target = lgs.LatticeGaussian(lgs.Lattice.from_columns(basis), cases.SIGMA_AT_S1)
    with pytest.raises(ValueError, match=r"hopeless.*10\^(10|11)\.\d Klein trials.*raise sigma"):
        lgs.exact_sampler(target)


def test_a_request_past_the_budget_is_refused(key):
    with pytest.raises(ValueError, match=r"past the budget.*raise max_trials"):
        lgs.sample(key, cases.e8_at_s1(), 1000, max_trials=1000)


@pytest.mark.parametrize(
    ("sigma", "remedy"),
    [(44, r"sample_at_centers with total_variation=1e-06 \(about"), (38, r"with \d+ particles")],
)
def test_a_refusal_compiles_nothing_and_names_what_would_work(key, caplog, sigma, remedy):
    rows = oracles.trapdoor_rows(256)
    lattice, center = lgs.Lattice.from_rows(rows), oracles.uniform_centers(rows, 1)[0]
    with jax.log_compiles(), pytest.raises(lgs.BudgetError, match=remedy):
        lgs.sample(key, lgs.LatticeGaussian(lattice, sigma, center), 10)
    assert not any(name in caplog.text for name in ("_estimate", "_log_mean_weight", "_sample"))
