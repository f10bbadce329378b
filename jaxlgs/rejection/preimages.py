"""Gaussian solutions of Ax ≡ u (mod q), as trapdoor signatures draw them."""

from typing import Any

import jax
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import integer_dtype, matmul
from jaxlgs.core.errors import Refusal
from jaxlgs.core.tracing import require_concrete
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.integers.inversion import reach_in_widths
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, host_data, require_lattice
from jaxlgs.lattices.qary import annihilates, residues, solve_modular
from jaxlgs.rejection.exact import sample


def sample_preimages(
    key: jax.Array,
    lattice: Lattice,
    matrix: Any,
    syndrome: Any,
    modulus: int,
    sigma: float,
    num_samples: int,
) -> jax.Array:
    """Integer solutions x of Ax ≡ u (mod q), with probability proportional to exp(−‖x‖² / 2σ²).

    `lattice` is {x : Ax ≡ 0} on a short basis: the trapdoor. The result is (num_samples, m).

    >>> lattice = lgs.qary_lattice([[1, 2, 3]], 7, reduce=True)
    >>> x = lgs.sample_preimages(jax.random.key(0), lattice, [[1, 2, 3]], [5], 7, 1.0, 3)
    >>> (x @ jnp.array([1, 2, 3]) % 7).tolist()
    [5, 5, 5]
    """
    require_lattice(lattice)
    remedy = "under jit use exact_sampler on LatticeGaussian(lattice, sigma, shift=solution)"
    require_concrete("sample_preimages", key, lattice, matrix, syndrome, sigma, remedy=remedy)
    modulus = checks.count(modulus, "modulus", minimum=2)
    matrix = residues(matrix, modulus, "matrix", 2)
    syndrome = residues(syndrome, modulus, "syndrome", 1)
    checks.require_last_axis(syndrome, len(matrix), "syndrome", "each row of the matrix")
    solution, log_volume = solve_modular(matrix, syndrome, modulus)
    basis = host_data(lattice).exact
    if basis.numerators.shape != (len(solution),) * 2 or not annihilates(matrix, basis, modulus):
        raise Refusal("the basis does not satisfy Ax ≡ 0", "check rows against columns")
    if lattice.log_volume > log_volume + 0.5:
        raise Refusal("the basis spans only part of {x : Ax ≡ 0}", "give a basis of all of it")

    # A short shift keeps the coefficients small, whatever the modulus.
    shift = solution - lattice.exact_points(Frame.of(lattice).place(Center(solution)).anchor)
    target = LatticeGaussian(lattice, sigma, shift=shift)
    longest = max(np.abs(shift).max(), np.abs(basis.numerators).max())
    checks.require_integer_range(2 * float(longest) + reach_in_widths() * sigma, "the solutions")
    coefficients = sample(key, target, num_samples).coefficients
    dtype = integer_dtype()
    return matmul(coefficients, basis.numerators.T.astype(dtype)) + shift[None].astype(dtype)
