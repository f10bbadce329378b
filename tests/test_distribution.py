"""Cosets, covariances and complex bases."""

import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

COVARIANCE = np.array([[5.0, -2.0, 4.0], [-2.0, 10.0, -5.0], [4.0, -5.0, 5.0]])


def test_a_coset(key):
    case, shift = cases.NARROW["off-centre"], np.array([0.5, 100.25, -3.0])
    target = lgs.LatticeGaussian(
        case.target().lattice, case.sigma, case.center + shift, shift=shift
    )
    draws = lgs.sample(key, target, cases.DRAWS)
    assert case.law().p_value(draws.coefficients) > oracles.LEVEL
    points = np.asarray(draws.coefficients) @ np.array(case.rows) + shift
    np.testing.assert_allclose(draws.points, points, atol=1e-4)
    np.testing.assert_allclose(target.points(draws.coefficients), points, atol=1e-4)
    assert float(target.log_mass()) == pytest.approx(case.law().log_mass, abs=1e-5)


def test_a_covariance(key, x64):
    center = np.array([7.0, 2.0, 5.0])
    target = lgs.LatticeGaussian.from_covariance(lgs.named_lattice("Z3"), COVARIANCE, center)
    assert float(target.log_mass()) == pytest.approx(4.36625351205, abs=1e-9 if x64 else 1e-5)
    values = oracles.box([-30] * 3, [40] * 3)
    energies = ((values - center) @ np.linalg.inv(COVARIANCE) * (values - center)).sum(axis=1)
    law = oracles.Law.from_log_weights(values, -energies / 2)
    np.testing.assert_allclose(target.log_prob(law.values), np.log(law.probabilities), atol=1e-4)
    assert law.p_value(lgs.sample(key, target, cases.DRAWS).coefficients) > oracles.LEVEL
    assert (
        law.p_value(lgs.run_chains(key, lgs.mhk(target), 12_000, 1, 50).positions) > oracles.LEVEL
    )


def test_a_complex_basis(key):
    matrix, center = np.array([[1 + 0.5j, 0.3j], [0.2, 1 - 0.4j]]), np.array([0.3 + 2j, -1.4j])
    target = lgs.LatticeGaussian(lgs.Lattice.from_complex(matrix), 0.4, lgs.embed_complex(center))
    draws = lgs.sample(key, target, cases.DRAWS)
    np.testing.assert_allclose(
        lgs.unembed_complex(draws.points),
        np.asarray(lgs.unembed_complex(draws.coefficients)) @ matrix.T,
        atol=1e-5,
    )
    values = oracles.box([-7] * 4, [7] * 4)
    distances = (np.abs((values[:, :2] + 1j * values[:, 2:]) @ matrix.T - center) ** 2).sum(axis=1)
    law = oracles.Law.from_log_weights(values, -distances / (2 * 0.4**2))
    assert law.p_value(draws.coefficients) > oracles.LEVEL
