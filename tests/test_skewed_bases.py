"""What does not depend on the basis keeps its digits on a very skewed one, in float32."""

import numpy as np
import pytest

import jaxlgs as lgs
import oracles

ROWS, CENTER = np.array([[2, 0], [1, 0.5]]), np.array([0.3, 0.2])
SKEW = [[700_001, 100_000], [7, 1]]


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
