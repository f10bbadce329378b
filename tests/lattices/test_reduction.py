from fractions import Fraction

import flint
import numpy as np
import pytest

import jaxlgs as lgs
import oracles


def knapsack(n, bits):
    rng = np.random.default_rng(0)
    weights = [int.from_bytes(rng.bytes(bits // 8)) for _ in range(n)]
    return [
        [weight, *unit] for weight, unit in zip(weights, np.eye(n, dtype=int).tolist(), strict=True)
    ]


@pytest.mark.parametrize(
    "scale", [1, Fraction(1, 3), 0.1**0.5], ids=["integer", "rational", "real"]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_result_is_lll_reduced_and_spans_the_same_lattice(scale, seed):
    columns = np.random.default_rng(seed).integers(-9, 10, (7, 6)) @ oracles.unimodular(
        6, 300, seed
    )
    lattice = lgs.Lattice.from_columns(columns * scale)
    reduced, transform = lgs.reduce_basis(lattice)
    assert abs(flint.fmpz_mat(transform.tolist()).det()) == 1
    np.testing.assert_allclose(reduced.basis, lattice.basis @ transform, atol=1e-7)
    triangle = np.linalg.qr(reduced.basis, mode="r")
    norms, coupling = np.diag(triangle) ** 2, triangle / np.diag(triangle)[:, None]
    assert np.abs(np.triu(coupling, 1)).max() <= 0.52
    assert (norms[1:] >= (0.98 - np.diag(coupling, 1) ** 2) * norms[:-1]).all()


@pytest.mark.parametrize("bits", [200, 2000])
def test_a_basis_that_floats_cannot_hold_needs_reduction(key, bits):
    rows = knapsack(10, bits)
    with pytest.raises(ValueError, match="reduce=True"):
        lgs.Lattice.from_rows(rows)
    lattice = lgs.Lattice.from_rows(rows, reduce=True)
    target = lgs.LatticeGaussian(lattice.scaled(1 / lattice.gram_schmidt_norms.max()), 1.0)
    points = lattice.exact_points(lgs.sample(key, target, 100).coefficients)
    assert points.any() and (points[:, 1:] @ np.array(rows, object) == points).all()


def test_a_gram_matrix_is_reduced_exactly():
    transform = oracles.unimodular(4, 10**12)
    lattice = lgs.Lattice.from_gram(transform.T @ transform, reduce=True)
    np.testing.assert_allclose(lattice.basis.T @ lattice.basis, np.eye(4), atol=1e-12)


def test_bkz_beats_lll():
    lattice = lgs.Lattice.from_rows(knapsack(40, 400), reduce=True)
    reduced, transform = lgs.reduce_basis(lattice, block_size=20)
    np.testing.assert_array_equal(reduced.basis, lattice.basis @ transform)
    assert reduced.log_volume == pytest.approx(lattice.log_volume)
    assert np.log(reduced.gram_schmidt_norms).var() < np.log(lattice.gram_schmidt_norms).var()
