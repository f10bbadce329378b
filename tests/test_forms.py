"""Cosets, covariances, complex bases, batches of centres and q-ary lattices."""

import jax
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


@pytest.mark.parametrize("is_traced", [False, True])
def test_each_centre_of_a_batch_gets_its_own_law(key, is_traced):
    lattice = lgs.Lattice.from_rows(cases.SKEWED)
    distinct = np.array([[0, 0, 0], [0.75, -3.25, 5.5], [1000.25, 0.5, 0.25]])

    def draw(centers):
        return lgs.sample_at_centers(key, lattice, 0.4, centers)

    draws = (jax.jit(draw) if is_traced else draw)(np.tile(distinct, (15_000, 1)))
    assert draws.is_valid.all()
    for index, center in enumerate(distinct):
        law = oracles.lattice_law(cases.SKEWED, 0.4, center)
        assert law.p_value(draws.coefficients[index::3]) > oracles.LEVEL


def test_a_batch_plans_for_centres_that_rejection_cannot_serve(key):
    centers = np.array([np.zeros(8), np.eye(8)[0], np.eye(8)[3]])
    points = np.asarray(lgs.sample_at_centers(key, lgs.named_lattice("E8"), 0.1, centers).points)
    assert ((points - centers) ** 2).sum(axis=1).tolist() == [0, 1, 1]


def test_a_traced_batch_on_an_orthogonal_basis_is_served_at_any_width(key):
    center = np.array([0.49, 0.5, -0.48, 0.3, 0.4, 0.45, 0.35, 0.4])
    draw = jax.jit(
        lambda centers: lgs.sample_at_centers(key, lgs.named_lattice("Z8"), 0.1, centers)
    )
    draws = draw(np.tile(center, (20_000, 1)))
    assert draws.is_valid.all()
    law = oracles.lattice_law(np.eye(3), 0.1, center[:3])
    assert law.p_value(draws.coefficients[:, :3]) > oracles.LEVEL


@pytest.mark.parametrize("modulus", [7, 12, 2**64 + 13])
def test_qary_lattices_are_dual_up_to_the_modulus(modulus):
    matrix = np.array([[1, 0, 5, 2**40 + 3], [0, 1, 6, 3**30]], object)
    kernel, image = (lgs.qary_lattice(matrix, modulus, kind, True) for kind in ("kernel", "image"))
    kernel_rows, image_rows = (each.exact_points(np.eye(4, dtype=int)) for each in (kernel, image))
    assert not (kernel_rows @ matrix.T % modulus).any()
    assert not (kernel_rows @ image_rows.T % modulus).any()
    assert [kernel.log_volume, image.log_volume] == pytest.approx([2 * np.log(float(modulus))] * 2)


@pytest.mark.parametrize("modulus", [11, 12])
def test_preimages_are_gaussian_solutions(key, modulus):
    matrix, syndrome, sigma = np.array([[2, 3, 8]]), [5], 0.9
    lattice = lgs.qary_lattice(matrix, modulus, reduce=True)
    values = oracles.box([-12] * 3, [12] * 3)
    values = values[values @ matrix[0] % modulus == 5]
    law = oracles.Law.from_log_weights(values, -(values**2).sum(axis=1) / (2 * sigma**2))
    x = lgs.sample_preimages(key, lattice, matrix, syndrome, modulus, sigma, cases.DRAWS)
    assert law.p_value(x) > oracles.LEVEL
