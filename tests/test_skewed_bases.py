"""Results keep their digits on a basis that is very skewed, or whose lengths differ hugely."""

import pickle

import jax
import numpy as np
import pytest

import jaxlgs as lgs
import oracles
from jaxlgs.lattices.frame import Frame

ROWS, CENTER = np.array([[2, 0], [1, 0.5]]), np.array([0.3, 0.2])
SKEW = [[700_001, 100_000], [7, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("root", [None, np.array([[0.4, 0], [0.17, 0.3]])], ids=["sigma", "matrix"])
def test_mass_and_moments(root):
    lattice = lgs.Lattice.from_rows(ROWS).change_basis(SKEW)
    if root is None:
        target, root = lgs.LatticeGaussian(lattice, 0.4, CENTER), 0.4 * np.eye(2)
    else:
        target = lgs.LatticeGaussian.from_covariance(lattice, root @ root.T, CENTER)
    whitening = np.linalg.inv(root)
    law = oracles.lattice_law(ROWS @ whitening.T, 1.0, whitening @ CENTER)
    points = law.values @ ROWS
    mean, covariance = lgs.moments(target)
    assert target.log_mass() == pytest.approx(law.log_mass, abs=1e-6)
    np.testing.assert_allclose(mean, law.probabilities @ points, atol=2e-6)
    expected = np.cov(points.T, aweights=law.probabilities, bias=True)
    np.testing.assert_allclose(covariance, expected, atol=2e-6)


def test_a_closed_form_off_centre():
    lattice, center = lgs.named_lattice("Z2").change_basis(SKEW), [1234.37, 0.2]
    expected = sum(oracles.log_integer_mass(0.1, entry) for entry in center)
    assert lgs.log_mass(lattice, 0.1, center) == pytest.approx(expected, abs=1e-5)


LONG = 10**40 + 1


def test_the_coupling_of_a_huge_vector_to_a_short_one():
    lattice = lgs.Lattice.from_rows([[2, -1, 1], [LONG + 1, LONG, -LONG]])
    # The second vector is a third of the first, plus one orthogonal to it.
    target = lgs.LatticeGaussian(lattice, 1.0, [LONG + 1, LONG, -LONG])
    expected = -oracles.log_integer_mass(6**-0.5, 0.0)
    assert lgs.klein_log_prob(target, [0, 1]) == pytest.approx(expected, abs=1e-6)
    assert Frame.of(lattice).levels.coupling[0, 1] == pytest.approx(1 / 3, abs=1e-15)


@pytest.mark.parametrize(
    "rows", [[[2, -1, 1]], [[2, -1, 1], [LONG, LONG, -LONG]]], ids=["off the span", "within it"]
)
def test_a_centre_far_from_the_lattice_across_a_short_vector(key, rows):
    far = LONG // 3
    center = [far + 11, far - 5, -far + 5]  # 32 / 6 short vectors along, and orthogonally far
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows(rows), 2.0, center)
    assert lgs.babai(target.lattice, center).tolist()[0] == 5
    assert lgs.babai(pickle.loads(pickle.dumps(target.lattice)), center).tolist()[0] == 5
    with jax.enable_x64(True):
        draws = lgs.sample(key, target, 20_000).coefficients
    assert oracles.lattice_law([[2, -1, 1]], 2.0, [11, -5, 5]).p_value(draws[:, :1]) > oracles.LEVEL
