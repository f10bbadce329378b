import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

pytestmark = pytest.mark.lenient


@pytest.mark.slow
@pytest.mark.parametrize("name", ["far", "skewed, smooth"])
def test_the_fit_recovers_sigma_and_the_centre(name):
    case = cases.ALL[name]
    points = case.law().draw(200_000) @ np.array(case.rows)
    fitted = lgs.fit_gaussian(case.target().lattice, points)
    assert float(fitted.sigma) == pytest.approx(case.sigma, rel=0.01)
    np.testing.assert_allclose(fitted.center, case.center, rtol=0, atol=0.025 * case.sigma)
    if name == "far":  # where the points' own mean is not the answer
        assert np.abs(points.mean(axis=0) - case.center).max() > 0.05 * case.sigma


@pytest.mark.slow
def test_the_fit_follows_a_flat_ridge_to_its_top():
    rows = np.array([[1.0, 0.0], [0.4, 0.9]])
    points = oracles.lattice_law(rows, 0.23, [0.3, 0.15]).draw(200_000) @ rows
    fitted = lgs.fit_gaussian(lgs.Lattice.from_rows(rows), points)
    # An exponential family is at its likeliest where it matches the sample's moments.
    law = oracles.lattice_law(rows, float(fitted.sigma), fitted.center)
    ours, theirs = (np.c_[v, (v**2).sum(axis=1)] for v in (law.values @ rows, points))
    np.testing.assert_allclose(law.probabilities @ ours, theirs.mean(axis=0), rtol=0, atol=1e-7)


def test_the_fit_refuses_points_that_say_nothing():
    lattice = lgs.named_lattice("Z2")
    with pytest.raises(ValueError, match="point 1 is not on the lattice"):
        lgs.fit_gaussian(lattice, [[0, 0], [0.5, 1]])
    with pytest.raises(ValueError, match="all the points are equal"):
        lgs.fit_gaussian(lattice, [[1, 2]] * 9)
    with pytest.raises(ValueError, match="is not on the lattice"):
        lgs.fit_gaussian(lattice, 1e6 + np.array([[0, 0], [0.3, 1], [2, 5]]))
    with pytest.raises(ValueError, match="no maximum"):
        lgs.fit_gaussian(lattice, [[0, 0]] * 7 + [[0, 1], [1, 0], [1, 1]])


@pytest.mark.slow
def test_tuning_finds_the_longest_mean_jump(key):
    rows, sigma, center = [[1.2, 0], [0.5, 0.8]], 0.35, [0.3, 0.1]
    law, jumps = oracles.lattice_law(rows, sigma, center), oracles.box([-12, -12], [12, 12])
    here, moves = law.values @ np.array(rows) - center, jumps @ np.array(rows)
    growth = ((here[:, None] + moves) ** 2).sum(axis=2) - (here**2).sum(axis=1)[:, None]
    gains = law.probabilities @ np.exp(-np.maximum(growth, 0) / (2 * sigma**2)) * (moves**2).sum(1)

    def mean_squared_jump(width):
        return np.exp(oracles.klein_log_prob(rows, width, [0, 0], jumps)) @ gains

    best = max(map(mean_squared_jump, np.geomspace(0.1, 2, 100)))
    tuned = lgs.tune_smk(key, cases.Case(rows, sigma, center).target())
    assert mean_squared_jump(tuned) > 0.98 * best > 1.2 * mean_squared_jump(sigma)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A2", "D4"])
def test_design_reaches_the_best_known_lattice(key, name):
    best = lgs.named_lattice(name)
    best = best.scaled(np.exp(-best.log_volume / best.dimension))
    found = lgs.design_lattice(key, best.dimension).lattice

    def smallest_norms(lattice):
        points = oracles.box([-4] * best.dimension, [4] * best.dimension) @ lattice.basis.T
        return np.sort((points**2).sum(axis=1))[:49]

    np.testing.assert_allclose(smallest_norms(found), smallest_norms(best), rtol=5e-3)
