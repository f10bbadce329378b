"""The q-ary lattices of cryptography and coding."""

import math
from typing import Any, Literal

import flint
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.errors import Refusal
from jaxlgs.lattices.exact import ExactMatrix, exact_array, from_flint, integer_product, to_flint
from jaxlgs.lattices.lattice import Lattice


def residues(values: Any, modulus: int, name: str, ndim: int) -> np.ndarray:
    exact = ExactMatrix.of(exact_array(values, name))
    if exact.denominator != 1 or exact.numerators.ndim != ndim or not exact.numerators.size:
        raise Refusal(f"{name} must be a non-empty integer array with {ndim} axes")
    return exact.numerators % modulus


def _identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=int).astype(object)


def _hermite(rows: np.ndarray, modulus: int) -> np.ndarray:
    """The triangular basis of the span of `rows` and of `modulus` times the unit vectors."""
    size = rows.shape[1]
    basis = modulus * _identity(size)
    if not (modulus < 2**63 and flint.fmpz(modulus).is_prime()):
        return from_flint(to_flint(np.vstack([rows, basis])).hnf())[:size]
    # Over a field, elimination on words gives the same form far sooner.
    echelon, rank = flint.nmod_mat(to_flint(rows), modulus).rref()
    reduced = from_flint(echelon)[:rank]
    basis[(reduced != 0).argmax(axis=1)] = reduced
    return basis


def _graph_basis(matrix: np.ndarray, modulus: int) -> np.ndarray:
    """A triangular basis of all (Ax mod q, x). Its last m rows have Ax ≡ 0."""
    return _hermite(np.hstack([matrix.T, _identity(matrix.shape[1])]), modulus)


def qary_lattice(
    matrix: Any, modulus: int, kind: Literal["kernel", "image"] = "kernel", reduce: bool = False
) -> Lattice:
    """For a k × m matrix A: {x : Ax ≡ 0 mod q}, or with `kind="image"` {Aᵀy mod q}, in Zᵐ.

    >>> lattice = lgs.qary_lattice([[1, 2, 3]], modulus=7)
    >>> round(float(np.exp(lattice.log_volume)))
    7
    """
    modulus = checks.count(modulus, "modulus", minimum=2)
    matrix = residues(matrix, modulus, "matrix", 2)
    if kind not in ("kernel", "image"):
        raise Refusal(f"kind must be 'kernel' or 'image', not {kind!r}")
    k = len(matrix)
    rows = _hermite(matrix, modulus) if kind == "image" else _graph_basis(matrix, modulus)[k:, k:]
    return Lattice.from_rows(rows[::-1], reduce)


def solve_modular(
    matrix: np.ndarray, syndrome: np.ndarray, modulus: int
) -> tuple[np.ndarray, float]:
    """One solution of Ax ≡ u, and the log volume of the lattice of solutions of Ax ≡ 0."""
    k, basis = len(matrix), _graph_basis(matrix, modulus)
    rest = np.concatenate([-syndrome, np.zeros(matrix.shape[1], int).astype(object)])
    for level in range(k):
        rest = (rest - rest[level] // basis[level, level] * basis[level]) % modulus
    if rest[:k].any():
        raise Refusal("Ax ≡ u has no solution: the syndrome is not in the image of the matrix")
    return rest[k:], sum(math.log(entry) for entry in basis.diagonal()[k:])


def annihilates(matrix: np.ndarray, basis: ExactMatrix, modulus: int) -> bool:
    is_integral = basis.denominator == 1 and basis.scale == 1
    return is_integral and not (integer_product(matrix, basis.numerators) % modulus).any()
