"""Exact input stays exact, whichever library it comes from and whatever is derived from it."""

import random
from fractions import Fraction

import flint
import fpylll
import gmpy2
import jax
import mpmath
import numpy as np
import pytest
import sympy

import jaxlgs as lgs

Q = 2**89 - 1


class SageLike:
    """Sage's rationals have methods for attributes, and offer NumPy a float."""

    __array_interface__ = property(lambda self: np.array(float(self)).__array_interface__)

    def __init__(self, top, bottom=1):
        self.numerator, self.denominator = (lambda: top), (lambda: bottom)

    def __float__(self):
        return self.numerator() / self.denominator()


def lists(rows):
    return [list(row) for row in rows]


# An integer, a fraction, an integer matrix, and a vector of fractions.
LIBRARIES = {
    "flint": (flint.fmpz, flint.fmpq, flint.fmpz_mat, lambda v: flint.fmpq_mat([v])),
    "sympy": (sympy.Integer, sympy.Rational, sympy.Matrix, sympy.Matrix),
    "gmpy2": (gmpy2.mpz, gmpy2.mpq, lists, tuple),
    "fpylll": (int, Fraction, fpylll.IntegerMatrix.from_matrix, list),
    "objects": (flint.fmpz, flint.fmpq, lambda m: np.array(m, object), np.array),
    "sage": (int, SageLike, lists, list),
}


def results(seed, integer, fraction, matrix_of, vector_of):
    rng, key = random.Random(seed), jax.random.key(seed)
    a, b, c, d = (rng.getrandbits(88) for _ in range(4))

    def matrix(rows):
        return matrix_of([[integer(entry) for entry in row] for row in rows])

    def vector(*tops, bottom=1):
        return vector_of([fraction(top, bottom) for top in tops])

    def basis(lattice):
        return lattice.exact_points(np.eye(lattice.dimension, dtype=int))

    lattice = lgs.Lattice.from_rows(matrix([[Q, 0], [a, 1]]), reduce=True)
    yield basis(lattice)
    yield basis(lgs.Lattice.from_columns(matrix([[Q, a], [0, 1]]), reduce=True))
    yield basis(lgs.Lattice.from_complex(matrix([[Q, a], [0, 1]]), reduce=True))
    yield basis(lgs.Lattice.from_generators(matrix([[Q, 0], [a, 1], [0, Q]])))
    yield lgs.Lattice.from_gram(matrix([[Q * Q, Q * a], [Q * a, a * a + 1]]), reduce=True).basis
    yield basis(lgs.qary_lattice(matrix([[1, a]]), integer(Q), reduce=True))
    yield basis(lattice.scaled(fraction(b, c)))
    yield lattice.exact_points(vector(b, c))
    yield lgs.babai(lattice, vector(b * c, d**2, bottom=7), exact=True)

    plane = lgs.named_lattice("Z2")
    yield basis(plane.change_basis(matrix([[1, 2**20 + 1], [0, 1]])))
    center, shift = vector(7 * b + 2, 7 * c + 3, bottom=7), vector(3 * b + 1, 3 * c, bottom=3)
    target = lgs.LatticeGaussian(plane, fraction(2, 3), center, shift=shift)
    yield target.log_prob(vector(1, 0))
    yield lgs.klein_sample(key, target, 50).coefficients
    yield lgs.log_integer_mass(fraction(1, 5), fraction(3 * d + 1, 3))
    trapdoor, syndromes = lgs.qary_lattice([[1, 2, 3]], 7, reduce=True), matrix([[b], [c]])
    yield lgs.sample_preimages(
        key, trapdoor, matrix([[7 * a + 1, 2, 3]]), syndromes, integer(7), 2, 5
    )


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
def test_every_exact_number_type_gives_equal_results(library, x64):
    for seed in range(2):
        expected = results(seed, int, Fraction, lists, list)
        for ours, theirs in zip(expected, results(seed, *LIBRARIES[library]), strict=True):
            assert ours.tolist() == theirs.tolist()


def test_residues_long_floats_and_complex_numbers_are_not_rounded():
    expected = lgs.qary_lattice([[1, 2**60 + 1]], 2**61 - 1, reduce=True).basis
    for matrix in (
        flint.nmod_mat([[1, 2**60 + 1]], 2**61 - 1),
        [[1, flint.nmod(2**60 + 1, 2**61)]],
    ):
        assert (lgs.qary_lattice(matrix, 2**61 - 1, reduce=True).basis == expected).all()
    with mpmath.workprec(100):
        for long in (mpmath.mpf(Q), sympy.Float(Q, 40), gmpy2.mpfr(Q, 100)):
            assert lgs.Lattice.from_rows([[long]]).exact_points([1]).tolist() == [Q]
    gaussian = lgs.Lattice.from_complex(sympy.Matrix([[Q + 3**50 * sympy.I]]))
    assert gaussian.exact_points([1, 0]).tolist() == [Q, 3**50]
    assert lgs.embed_complex([Q, 2j]).tolist() == [Q, 0, 0, 2]


@pytest.mark.parametrize("entry", [sympy.Symbol("x"), sympy.I, sympy.oo, None, {1: 2}, "1", [1]])
def test_what_is_no_real_number_is_refused(entry):
    with pytest.raises(ValueError, match="the basis"):
        lgs.Lattice.from_rows([[1, 0], [entry, 1]])


def test_integer_centres_are_split_before_they_are_rounded(key, float64):
    centers = [flint.fmpz(2**60 + 1), Fraction(5 * 2**60 + 14, 5)]
    assert lgs.sample_integers(key, 0.01, centers).tolist() == [2**60 + 1, 2**60 + 3]
    assert lgs.sample_integers(key, 0.01, np.int64(2**60 + 1)) == 2**60 + 1
    assert lgs.log_integer_mass(0.1, Q + Fraction(1, 4)) == pytest.approx(-3.125)


def test_a_far_shift_names_the_right_coset(key, float64):
    target = lgs.LatticeGaussian(lgs.Lattice.from_rows([[4]]), 0.1, shift=[2**60 + 1])
    assert lgs.klein_sample(key, target, 1).points.tolist() == [[1]]
    assert target.points([-(2**58)]).tolist() == [1]


def test_babai_is_exact_on_request():
    lattice, x = lgs.Lattice.from_rows([[7, 1], [-2, 9]]), [[3**70, -(2**100) - 1], [1, 2]]
    centers = lattice.exact_points(x) + np.array([2, Fraction(-7, 3)])
    found, is_valid = lgs.babai(lattice, centers, exact=True, return_valid=True)
    assert found.tolist() == x and is_valid.tolist() == [True, True]
    with pytest.raises(ValueError, match="exact=True"):
        lgs.babai(lattice, centers)
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda center: lgs.babai(lattice, center, exact=True))(np.zeros(2))


MODULUS = 2**52 - 47
SKEWED = lgs.qary_lattice([[1, 123456789012345, 987654321098765]], MODULUS)


@pytest.mark.parametrize("factor", [1000, 1e-8, 1e8, Fraction(1, 3), 2**0.5])
def test_scaling_does_not_move_a_skewed_lattice(factor, x64):
    sigma = 0.3 * MODULUS ** (1 / 3) * float(factor)
    assert lgs.log_mass(SKEWED.scaled(factor), sigma) == pytest.approx(0.0633, abs=5e-5)


def test_the_dual_of_a_skewed_lattice_obeys_poisson_summation(x64):
    s = 0.3 * MODULUS ** (1 / 3) * np.sqrt(2 * np.pi)
    dual_mass = float(lgs.log_mass(SKEWED.dual(), 1 / s / np.sqrt(2 * np.pi)))
    assert dual_mass + np.log(s**3 / MODULUS) == pytest.approx(0.0633, abs=5e-5)


@pytest.mark.parametrize(
    "lattice", [SKEWED, lgs.named_lattice("A3"), lgs.named_lattice("E8").scaled(Fraction(2, 7))]
)
def test_the_dual_is_exact(lattice):
    identity = np.eye(lattice.dimension, dtype=int)
    rows, dual = lattice.exact_points(identity), lattice.dual()
    assert (dual.exact_points(identity) @ rows.T == identity).all()
    assert (dual.dual().exact_points(identity) == rows).all()


def test_the_floats_of_a_skewed_dual_do_not_pass_for_it():
    with pytest.raises(ValueError, match="only the floats"):
        lgs.reduce_basis(jax.tree.map(lambda leaf: leaf, SKEWED.dual()))


@pytest.mark.parametrize("is_traced", [False, True])
def test_draws_say_how_far_their_points_are_rounded(key, x64, is_traced):
    lattice = lgs.qary_lattice([[1, 1234567891, 987654321]], 2**32 - 5, reduce=True)
    centers = np.array([[5.0, 6, 7], [2**32, 2**31, 2**30]])

    def draw(centers):
        return lgs.sample_at_centers(key, lattice, 3000, centers)

    draws = (jax.jit(draw) if is_traced else draw)(centers)
    errors = abs(lattice.exact_points(draws.coefficients) - np.asarray(draws.points, object))
    assert (errors.max(axis=1) <= np.asarray(draws.point_error)).all()
    assert (errors > 0).any(axis=1).tolist() == (draws.point_error > 0).tolist() == [False, not x64]


@pytest.mark.parametrize("sampler", [lgs.klein_sample, lgs.sample])
def test_the_error_of_points_covers_cancellation_and_fractions(key, sampler):
    for rows, sigma in [([[2**25 + 1, 0], [2**24 + 2, 1]], 9), ([[1, 0], [Fraction(1, 3), 1]], 2)]:
        lattice = lgs.Lattice.from_rows(rows)
        draws = sampler(key, lgs.LatticeGaussian(lattice, sigma), 50)
        errors = abs(lattice.exact_points(draws.coefficients) - np.asarray(draws.points, object))
        assert (errors.max(axis=1) <= np.asarray(draws.point_error)).all()
    assert errors.max() > 0 and draws.point_error.max() < 1e-4
