"""The q-ary lattices of cryptography and coding."""

import math
from typing import Any, Literal, NamedTuple

import flint
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.errors import Refusal
from jaxlgs.lattices.exact import (
    ExactMatrix,
    exact_array,
    from_flint,
    narrow_product,
    to_flint,
)
from jaxlgs.lattices.lattice import Lattice


def residues(values: Any, modulus: int, name: str, *ndims: int) -> np.ndarray:
    exact = ExactMatrix.of(exact_array(values, name))
    if exact.denominator != 1 or exact.numerators.ndim not in ndims or not exact.numerators.size:
        axes = " or ".join(map(str, ndims))
        raise Refusal(f"{name} must be a non-empty integer array with {axes} axes")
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


class ModularSystem(NamedTuple):
    """Ax ≡ u in triangular form: A maps each row of `preimages` to that row of `images`."""

    modulus: int
    images: np.ndarray
    preimages: np.ndarray
    log_volume: float  # of the lattice of solutions of Ax ≡ 0

    @classmethod
    def of(cls, matrix: np.ndarray, modulus: int) -> "ModularSystem":
        k, basis = len(matrix), _graph_basis(matrix, modulus)
        rows = basis[:k].astype(np.int64 if modulus < 2**31 else object)
        return cls(modulus, rows[:, :k], rows[:, k:], sum(map(math.log, basis.diagonal()[k:])))

    def solve(self, syndromes: np.ndarray) -> np.ndarray:
        """One solution for each row of residues."""
        rest = np.array(syndromes.T, self.images.dtype, order="C")
        multiples = np.zeros_like(rest)
        for level, image in enumerate(self.images):
            multiples[level], moved = rest[level] // image[level], np.flatnonzero(image)
            rest[moved] = (rest[moved] - image[moved, None] * multiples[level]) % self.modulus
        if (unsolved := np.flatnonzero((rest != 0).any(axis=0))).size:
            which = f"the syndrome in row {unsolved[0]}" if len(syndromes) > 1 else "the syndrome"
            raise Refusal(f"Ax ≡ u has no solution: {which} is not in the image of the matrix")
        return _product_modulo(multiples.T, self.preimages, self.modulus)


def _product_modulo(left: np.ndarray, right: np.ndarray, modulus: int) -> np.ndarray:
    product = narrow_product(left, right)
    return (product if modulus < 2**62 else product.astype(object)) % modulus


def annihilates(matrix: np.ndarray, basis: ExactMatrix, modulus: int) -> bool:
    is_integral = basis.denominator == 1 and basis.scale == 1
    return is_integral and not _product_modulo(matrix, basis.numerators, modulus).any()
