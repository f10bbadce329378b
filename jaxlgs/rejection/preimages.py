"""Gaussian solutions of Ax ≡ u (mod q), as trapdoor signatures draw them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray
from jaxlgs.core.errors import Refusal
from jaxlgs.core.numbers import as_vectors
from jaxlgs.core.tracing import require_concrete
from jaxlgs.distribution import LatticeGaussian
from jaxlgs.integers.inversion import reach_in_widths
from jaxlgs.lattices.exact import exact_array, narrow_product, narrowest_integers
from jaxlgs.lattices.frame import Center, Frame
from jaxlgs.lattices.lattice import Lattice, host_data, require_lattice
from jaxlgs.lattices.qary import ModularSystem, annihilates, residues
from jaxlgs.rejection.batch import sample_at_centers
from jaxlgs.rejection.exact import sample

# Below this modulus, floats find a short solution on any basis that is not skewed.
_SMALL_MODULUS = 2**26


class PreimageInfo(NamedTuple):
    """The report of `sample_preimages`. Each field means what it does in `Draws`."""

    num_trials: jax.Array
    total_variation: AnyArray
    num_over_cap: AnyArray


def sample_preimages(
    key: jax.Array,
    lattice: Lattice,
    matrix: Any,
    syndrome: Any,
    modulus: int,
    sigma: float,
    num_samples: int,
    total_variation: float | None = None,
    *,
    return_info: bool = False,
) -> Any:
    """Integer solutions x of Ax ≡ u (mod q), with probability proportional to exp(−‖x‖² / 2σ²).

    `lattice` is {x : Ax ≡ 0} on a short basis: the trapdoor. The result is (num_samples, m) for
    one syndrome, and (N, num_samples, m) for N rows of syndromes.

    Draws are exact, unless `total_variation` allows `sample_at_centers` its cap, which is for
    uniformly random syndromes. With `return_info=True` the result is `(x, info)`, and `info` has
    the `num_trials`, `total_variation` and `num_over_cap` of `Draws`.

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
    syndrome = residues(as_vectors(syndrome, len(matrix)), modulus, "syndrome", 1, 2)
    checks.require_last_axis(syndrome, len(matrix), "syndrome", "each row of the matrix")
    sigma, num_samples = (
        checks.positive_scalar(sigma, "sigma"),
        checks.count(num_samples, "num_samples"),
    )
    system, rows = _trapdoor(lattice, matrix, modulus)
    longest = float(np.abs(lattice.basis).max())
    checks.require_integer_range(2 * longest + reach_in_widths() * sigma, "the solutions")
    solutions = system.solve(np.atleast_2d(syndrome))
    num_draws = len(solutions) * num_samples
    checks.require_memory(
        8 * num_draws * len(rows), f"{num_draws} draws", "draw them in several calls"
    )

    # A short shift keeps the coefficients small, whatever the modulus.
    shifts = solutions - narrow_product(_near_points(lattice, solutions, modulus), rows)
    if syndrome.ndim == 1 and total_variation is None:
        draws = sample(key, LatticeGaussian(lattice, sigma, shift=shifts[0]), num_samples)
    else:
        shifts = np.repeat(shifts, num_samples, axis=0)
        draws = sample_at_centers(key, lattice, sigma, -shifts, total_variation)
    x = shifts + narrow_product(np.asarray(draws.coefficients), rows)
    x = x.reshape(*syndrome.shape[:-1], num_samples, len(rows))
    x = checks.device_integers(x, "the solutions")[0]
    info = PreimageInfo(draws.num_trials, draws.total_variation, draws.num_over_cap)
    return (x, info) if return_info else x


def _trapdoor(
    lattice: Lattice, matrix: np.ndarray, modulus: int
) -> tuple[ModularSystem, np.ndarray]:
    """The solved system and the basis's rows. The lattice remembers the last system."""
    host = host_data(lattice)
    last = host.plans.get("trapdoor")
    if last is None or last[1].modulus != modulus or not np.array_equal(last[0], matrix):
        basis = host.exact
        if basis.numerators.shape != (matrix.shape[1],) * 2 or not annihilates(
            matrix, basis, modulus
        ):
            raise Refusal("the basis does not satisfy Ax ≡ 0", "check rows against columns")
        system = ModularSystem.of(matrix, modulus)
        if lattice.log_volume > system.log_volume + 0.5:
            raise Refusal("the basis spans only part of {x : Ax ≡ 0}", "give a basis of all of it")
        last = host.plans["trapdoor"] = matrix, system, narrowest_integers(basis.numerators.T)
    return last[1:]


def _near_points(lattice: Lattice, solutions: np.ndarray, modulus: int) -> np.ndarray:
    """Any near point serves, and rounding the coordinates is far quicker than nearest planes."""
    frame = Frame.of(lattice)
    if modulus < _SMALL_MODULUS and not host_data(lattice).is_skewed:
        return frame.levels.coordinates(solutions.astype(float)).round().astype(np.int64)
    return frame.place(Center(exact_array(solutions, "the solutions"))).anchor
