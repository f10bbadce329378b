import mpmath
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

SIGMAS = np.geomspace(0.02, 20, 48)
S1 = cases.SIGMA_AT_S1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_every_lower_bound_is_at_most_delta(float64, seed):
    rng = np.random.default_rng(seed)
    lattice = lgs.Lattice.from_columns(rng.normal(size=(4 + seed % 2, 4)), reduce=seed > 3)
    center, norms = 3 * rng.normal(size=lattice.ambient_dimension), lattice.gram_schmidt_norms
    centred, off = (np.asarray(lgs.log_delta(lattice, SIGMAS, c)) for c in (None, center))
    for lower, upper in (
        (centred, 0.0),
        (off, centred),
        (lgs.log_delta_table_bound(lattice, SIGMAS), centred),
        (lgs.log_delta_profile_bound(norms, SIGMAS), centred),
        (lgs.log_delta_profile_bound(norms, SIGMAS, any_center=True), off),
        (lgs.log_delta_off_center_bound(lattice, SIGMAS, center), off),
        (lgs.spectral_gap_bounds(lattice, SIGMAS, center).log_conductance, off),
        (lgs.log_beta(lattice, SIGMAS, 1.3 * SIGMAS), 0.0),
    ):
        assert (np.asarray(lower) <= upper + 2e-9 * (1 + np.abs(upper))).all()


@pytest.mark.slow
def test_the_bounds_are_tight_where_they_should_be(float64):
    z8, e8 = lgs.named_lattice("Z8"), lgs.named_lattice("E8")
    assert float(lgs.log_delta_table_bound(z8, S1)) == pytest.approx(0, abs=1e-12)
    assert (
        np.abs(lgs.log_delta_profile_bound(e8.gram_schmidt_norms, np.array([0.03, 5]))).max() < 1e-9
    )
    off = float(lgs.log_delta_off_center_bound(e8, 0.1, np.eye(8)[0]))
    assert off == pytest.approx(float(lgs.log_delta(e8, 0.1, np.eye(8)[0])) - np.log(16))


def test_table_one_between_the_norms(float64):
    # At s = 1.5, seven of E8's levels have sᵢ > 1, and their norms multiply to ½.
    e8, s = lgs.named_lattice("E8"), 1.5
    expected = oracles.e8_shell_law(s * S1).log_mass + np.log(0.5 / (2 * s) ** 7 / 1.0864348112133)
    assert float(lgs.log_delta_table_bound(e8, s * S1)) == pytest.approx(expected, abs=1e-9)


def test_the_corrections_to_the_paper(float64):
    lopsided = lgs.Lattice.from_rows([[1, 1, 1], [0, 1, 0], [0, 0, 1]])
    values = np.exp(-lgs.log_delta(lopsided, np.array([0.8, 1.25]) * S1))
    np.testing.assert_allclose(values, [1.2066, 1.3342], atol=1e-4)
    s = np.geomspace(0.3, 3, 2001)
    peak = s[np.argmin(lgs.log_delta(lgs.named_lattice("D4"), s * S1))]
    assert peak == pytest.approx(2**0.25, rel=1e-3)


@pytest.mark.parametrize("ratio", [1.0, 1.3])
@pytest.mark.parametrize("name", ["skewed", "non-square"])
def test_beta_delta_bounds_the_ratio_of_proposal_to_target(float64, name, ratio):
    case = cases.NARROW[name]
    lattice, law, wider = case.target().lattice, case.law(), ratio * case.sigma
    proposal = oracles.klein_log_prob(case.rows, wider, case.center, law.values)
    least = (proposal - np.log(law.probabilities)).min()
    bound = lgs.log_delta(lattice, case.sigma, case.center)
    bound += lgs.log_beta(lattice, case.sigma, wider, case.center)
    slack = 1 if any(case.center) else 1e-9  # at centre 0, the origin attains the bound
    assert least - slack < bound <= least + 1e-9


def test_the_spectral_gap_is_delta_at_centre_zero(float64):
    rows, sigma = [[2, 0], [1, 0.5]], 0.4
    law = oracles.lattice_law(rows, sigma)
    proposal = np.exp(oracles.klein_log_prob(rows, sigma, [0, 0], law.values))
    weights = law.probabilities / proposal
    kernel = proposal * np.minimum(1, weights / weights[:, None])
    kernel += np.diag(1 - kernel.sum(axis=1))
    gap = 1 - np.sort(np.linalg.eigvals(kernel).real)[-2]
    bounds = np.exp(np.array(lgs.spectral_gap_bounds(lgs.Lattice.from_rows(rows), sigma)))
    np.testing.assert_allclose(bounds, [gap**2 / 8, gap], rtol=1e-7)


@pytest.mark.parametrize(("sigma", "hole"), [(S1, 0), (0.09, 0), (1.5, 0), (0.1, 1)])
def test_mixing_time_is_accurate_near_both_ends(x64, sigma, hole):
    e8, center = lgs.named_lattice("E8"), np.eye(8)[0] if hole else None
    with mpmath.workdps(80):
        nome = mpmath.exp(-1 / (2 * mpmath.mpf(sigma) ** 2))
        a, b, c = (mpmath.jtheta(k, 0, nome) ** 8 for k in (2, 3, 4))
        peaks = mpmath.fprod(mpmath.jtheta(3, 0, nome**d) for d in [4, *[1] * 6, 0.25])
        rate = mpmath.log(1 - (a + b + (-c if hole else c)) / 2 / peaks)
    tolerance = 1e-9 if x64 else 1e-4
    time = float(lgs.mixing_time(e8, sigma, center, epsilon=1e-3))
    assert time == pytest.approx(float(mpmath.log(1e-3) / rate), rel=tolerance)
    assert float(lgs.total_variation_bound(e8, sigma, time, center)) == pytest.approx(
        1e-3, rel=1e-4
    )


def test_above_the_threshold_klein_is_close_to_the_target(float64):
    case = cases.NARROW["off-centre"]
    case = case._replace(sigma=float(lgs.klein_threshold(case.target().lattice, 1e-3)))
    law = case.law()
    klein = np.exp(oracles.klein_log_prob(*case, law.values))
    assert 1e-6 < np.abs(klein - law.probabilities).sum() / 2 < 2e-3


def test_the_drift_bound(float64):
    constants = {
        "delta": 0.3,
        "drift_rate": 0.5,
        "drift_offset": 1,
        "level": 10,
        "initial_potential": 2,
    }
    r, alpha, u = 0.05, 11 / 8, 23
    expected = 0.7 ** (r * 200) + (u**r / alpha ** (1 - r)) ** 200 * 5
    assert float(lgs.drift_bound(200, **constants, tradeoff=r)) == pytest.approx(expected)
    assert lgs.drift_bound(200, **constants) < expected
    with pytest.raises(ValueError, match=r"needs level > 2b"):
        lgs.drift_bound(200, **constants | {"drift_offset": 12.5})


@pytest.mark.slow
def test_coupled_chains_bound_the_exact_total_variation(key):
    rows, sigma, center, start = [[1.2, 0], [0.5, 0.8]], 0.6, [0.3, 0.1], [3, 2]
    law = oracles.lattice_law(rows, sigma, center)
    jumps = (law.values[None] - law.values[:, None]).reshape(-1, 2)
    kernel = np.exp(oracles.klein_log_prob(rows, sigma, [0, 0], jumps)).reshape(len(law.values), -1)
    kernel *= np.minimum(1, law.probabilities / law.probabilities[:, None])
    kernel += np.diag(1 - kernel.sum(axis=1))
    now, exact = (law.values == start).all(axis=1) * 1.0, []
    for _ in range(40):
        exact.append(np.abs(now - law.probabilities).sum() / 2)
        now = now @ kernel
    algorithm = lgs.smk(cases.Case(rows, sigma, center).target())
    found = lgs.coupled_total_variation(key, algorithm, 20_000, initial_position=start)
    bound, error = found.bound[:40], found.standard_error[:40]
    assert (bound + oracles.STANDARD_ERRORS * error + 1e-3 >= exact).all()
    assert (bound <= 3 * np.array(exact) + 0.02).all()


@pytest.mark.slow
def test_coupling_refuses_chains_that_never_move(key):
    algorithm = lgs.smk(cases.Case([[1.2, 0], [0.5, 0.8]], 0.03, [0.6, 0]).target())
    with pytest.raises(ValueError, match="say nothing of convergence"):
        lgs.coupled_total_variation(key, algorithm, 20_000)


def test_coupling_sees_a_mode_that_the_chains_never_reach(key):
    algorithm = lgs.smk(cases.Case([[0.2, 0], [0, 1]], 0.17, [0, 0.5]).target())
    with pytest.raises(ValueError, match=r"total variation may still be 0\.(49|5)"):
        lgs.coupled_total_variation(key, algorithm, 20_000, max_moves=200)
