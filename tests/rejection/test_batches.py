"""Batches of centres, and preimages."""

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles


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


@pytest.mark.slow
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


@pytest.mark.parametrize("modulus", [11, 12])
def test_preimages_are_gaussian_solutions(key, modulus):
    matrix, syndrome, sigma = np.array([[2, 3, 8]]), [5], 0.9
    lattice = lgs.qary_lattice(matrix, modulus, reduce=True)
    values = oracles.box([-12] * 3, [12] * 3)
    values = values[values @ matrix[0] % modulus == 5]
    law = oracles.Law.from_log_weights(values, -(values**2).sum(axis=1) / (2 * sigma**2))
    x = lgs.sample_preimages(key, lattice, matrix, syndrome, modulus, sigma, cases.DRAWS)
    assert law.p_value(x) > oracles.LEVEL


@pytest.mark.parametrize("modulus", [11, 12])
def test_each_syndrome_of_a_batch_gets_its_own_law(key, modulus):
    matrix, syndromes, sigma = np.array([[2, 3, 8]]), [[5], [0], [-2]], 0.9
    lattice = lgs.qary_lattice(matrix, modulus, reduce=True)
    x = lgs.sample_preimages(key, lattice, matrix, syndromes, modulus, sigma, 15_000)
    box = oracles.box([-12] * 3, [12] * 3)
    for (syndrome,), draws in zip(syndromes, x, strict=True):
        values = box[(box @ matrix[0] - syndrome) % modulus == 0]
        law = oracles.Law.from_log_weights(values, -(values**2).sum(axis=1) / (2 * sigma**2))
        assert law.p_value(draws) > oracles.LEVEL


def test_a_trapdoor_is_checked_again_for_another_system(key):
    lattice = lgs.qary_lattice([[2, 4, 6]], 12, reduce=True)
    with pytest.raises(ValueError, match="row 1 is not in the image"):
        lgs.sample_preimages(key, lattice, [[2, 4, 6]], [[2], [3]], 12, 1.0, 1)
    for matrix, modulus in [([[2, 4, 7]], 12), ([[2, 4, 6]], 13)]:
        with pytest.raises(ValueError, match="does not satisfy"):
            lgs.sample_preimages(key, lattice, matrix, [[2], [4]], modulus, 1.0, 1)
