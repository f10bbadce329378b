from fractions import Fraction

import jax
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles
from jaxlgs.lattices.enumeration import points_in_ball


@pytest.mark.parametrize(
    ("name", "determinant", "minimum", "kissing"),
    [
        ("Z5", 1, 1, 10),
        ("A1", 2, 2, 2),
        ("A2", 3, 2, 6),
        ("a7", 8, 2, 56),
        ("D4", 4, 2, 24),
        ("D9", 4, 2, 144),
        ("E6", 3, 2, 72),
        ("E7", 2, 2, 126),
        ("E8", 1, 2, 240),
        ("BW16", 256, 4, 4320),
        ("Leech", 1, 4, 196_560),
    ],
)
def test_named_lattices_have_their_invariants(name, determinant, minimum, kissing):
    lattice = lgs.named_lattice(name)
    gram = lattice.basis.T @ lattice.basis
    np.testing.assert_allclose(gram, np.round(gram), atol=1e-12)
    assert np.linalg.det(gram) == pytest.approx(determinant)
    triangle = np.linalg.qr(lgs.reduce_basis(lattice)[0].basis, mode="r")
    x = points_in_ball(triangle, np.zeros(len(gram)), minimum + 0.5, np.inf)
    norms = np.bincount(np.rint(((x @ triangle.T) ** 2).sum(axis=1)).astype(int))
    assert norms.tolist() == [1, *[0] * (minimum - 1), kissing]


@pytest.mark.parametrize(
    ("name", "squared_norms"),
    [("E8", [4, *[1] * 6, 0.25]), ("Leech", [8, *[2] * 11, *[0.5] * 11, 0.125])],
)
def test_the_bases_are_the_standard_ones(name, squared_norms):
    ordered = np.sort(lgs.named_lattice(name).gram_schmidt_norms)[::-1]
    np.testing.assert_allclose(ordered**2, squared_norms)


def test_constructors_agree(x64):
    rows = np.array(cases.NON_SQUARE)
    norms = np.abs(np.diag(np.linalg.qr(rows.T, mode="r")))
    for build, matrix in [
        (lgs.Lattice.from_rows, rows),
        (lgs.Lattice.from_columns, rows.T),
        (lgs.Lattice.from_gram, rows @ rows.T),
    ]:
        np.testing.assert_allclose(build(matrix).gram_schmidt_norms, norms, rtol=1e-12)
        traced = jax.jit(lambda matrix, build=build: build(matrix).gram_schmidt_norms)(matrix)
        np.testing.assert_allclose(traced, norms, rtol=1e-5)


def test_the_dual_of_a_non_square_basis():
    lattice = lgs.Lattice.from_rows(cases.NON_SQUARE)
    np.testing.assert_allclose(lattice.dual().basis, np.linalg.pinv(lattice.basis).T, atol=1e-12)


def test_editing_the_input_leaves_the_lattice_alone():
    matrix = np.eye(2)
    lattice = lgs.Lattice.from_columns(matrix)
    matrix[0, 0] = 5
    assert lattice.basis[0, 0] == 1


def test_babai_leaves_every_offset_within_a_half():
    lattice = lgs.Lattice.from_rows(cases.NON_SQUARE)
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(50, 3)) @ cases.NON_SQUARE * 1e5 + rng.normal(size=(50, 4))
    centers = centers.astype(np.float32)
    for solve in (lgs.babai, jax.jit(lgs.babai)):
        for center, x in zip(centers, np.asarray(solve(lattice, centers)), strict=True):
            levels = oracles.klein_levels(cases.NON_SQUARE, 1, center, x[None])[1]
            assert np.abs(levels - x).max() <= 0.5 + 1e-5


def test_exact_points_keep_huge_integers_and_fractions():
    lattice = lgs.Lattice.from_rows([[10**30 + 1, 0], [0, Fraction(10**30, 3)]])
    assert lattice.exact_points([3, 2]).tolist() == [3 * 10**30 + 3, Fraction(2 * 10**30, 3)]


@pytest.mark.parametrize("unit", [1, Fraction(1, 3), Fraction(1, 2**40), 10**30])
def test_generators_give_the_lattice_that_they_span(unit):
    rng = np.random.default_rng(0)
    rows = rng.integers(-9, 10, (3, 5)).astype(object) * unit
    mixes = np.vstack([2 * np.eye(3, dtype=int), [[0, 0, 0], [4, -7, 1]], 3 * np.eye(3, dtype=int)])
    lattice, expected = lgs.Lattice.from_generators(mixes @ rows), lgs.Lattice.from_rows(rows)
    assert (lattice.exact_points(lgs.babai(lattice, rows)) == rows).all()
    assert lattice.log_volume == pytest.approx(expected.log_volume, abs=1e-9)
    assert (lgs.Lattice.from_generators([0 * rows[0], *rows]).basis == expected.basis).all()


def test_dependent_vectors_are_sent_to_from_generators():
    for rows in ([[1, 2], [2, 4]], [[1, 0], [0, 1], [1, 1]]):
        with pytest.raises(ValueError, match="from_generators"):
            lgs.Lattice.from_rows(rows)
    for rows, cause in [([[0.1], [0.3]], "rounded"), ([[0, 0]], "zero"), ([1, 2], "matrix")]:
        with pytest.raises(ValueError, match=cause):
            lgs.Lattice.from_generators(rows)
