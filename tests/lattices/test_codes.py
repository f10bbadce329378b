"""Recognising a q-ary lattice, and the sums over its code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlgs as lgs
import oracles
from jaxlgs.lattices import trellis
from jaxlgs.lattices.construction_a import small_code

CENTER = np.array([0.4, -1.3, 2.2, 0.1])


def log_mass(code, center, sigma):
    classes = trellis.class_masses(center, center * 0 + 1, sigma, code.modulus)
    if code.has_checks:
        return trellis.sum_over_syndromes(code, classes, sigma, lambda _: None)[0].log(sigma)
    return trellis.sum_over_words(code.words(), classes, sigma)[0].log(sigma)


@pytest.mark.parametrize("kind", ["kernel", "image"])
@pytest.mark.parametrize("modulus", [2, 5, 8, 12, 36])
def test_the_sum_over_a_code_is_the_mass(kind, modulus):
    rng = np.random.default_rng(modulus)
    matrix = np.array([[1, *rng.integers(1, modulus, 3)], 2 * rng.integers(0, modulus, 4)])
    lattice = lgs.qary_lattice(matrix, modulus, kind, reduce=True)
    for sigma in (0.02, 0.9):
        expected = oracles.lattice_law(lattice.basis.T, sigma, CENTER).log_mass
        assert log_mass(small_code(lattice), CENTER, sigma) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("kind", ["kernel", "image"])
def test_the_sum_has_derivatives_under_jit(float64, kind):
    lattice = lgs.qary_lattice([[1, 2, 3, 4]], 5, kind)
    code, point = small_code(lattice), np.append(CENTER, 0.5)
    assert code.has_checks == (kind == "kernel")
    gradient = jax.jit(jax.grad(lambda p: log_mass(code, p[:4], p[4])))(jnp.asarray(point))
    expected = oracles.central_differences(
        lambda p: oracles.lattice_law(lattice.basis.T, p[4], p[:4]).log_mass, point
    )
    np.testing.assert_allclose(gradient, expected, atol=1e-7)


def test_a_lattice_with_no_small_code_has_none():
    matrix = np.random.default_rng(0).integers(0, 2, (30, 60))
    for lattice in (
        lgs.qary_lattice(matrix, 2),
        lgs.named_lattice("Leech"),
        lgs.named_lattice("A3"),
        lgs.Lattice.from_rows(oracles.rotation(4)),
        lgs.Lattice.from_rows([[1, 1], [1, -1 + 1e-12]]),
    ):
        assert small_code(lattice) is None
