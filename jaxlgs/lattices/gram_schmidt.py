"""Gram–Schmidt data of a basis: in float64, in exact arithmetic, or under a trace."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxlgs.core import linalg
from jaxlgs.core.arrays import AnyArray, matmul, namespace, nan_unless
from jaxlgs.lattices.exact import ExactMatrix, from_flint, quotients, to_flint

_SMALL = 128


class GramSchmidt(NamedTuple):
    """B = Q · diag(norms) · coupling, with `coupling` unit upper triangular.

    `projector` is diag(1 / norms) · Qᵀ: it measures a vector along each level, in that level's
    own spacing.
    """

    norms: AnyArray
    coupling: AnyArray
    inverse_coupling: AnyArray
    projector: AnyArray

    def condition(self) -> AnyArray:
        """The largest ‖bⱼ‖ ‖dualⱼ‖: the factor by which this basis magnifies rounding errors."""
        xp = namespace(self.norms)
        ratios = self.norms[:, None] / self.norms[None, :]
        lengths = ((xp.triu(ratios) * self.coupling) ** 2).sum(axis=0)
        dual_lengths = ((xp.triu(ratios) * self.inverse_coupling) ** 2).sum(axis=1)
        return xp.sqrt((lengths * dual_lengths).max())

    def coordinates(self, vectors: AnyArray) -> AnyArray:
        """The real x for which Bx is the projection of each vector."""
        return matmul(matmul(vectors, self.projector.T), self.inverse_coupling.T)


def float_gram_schmidt(basis: np.ndarray) -> GramSchmidt | None:
    """None if the vectors are dependent to working precision."""
    orthonormal, triangle = np.linalg.qr(basis)
    diagonal = np.diag(triangle)[:, None]
    with np.errstate(all="ignore"):
        coupling, projector = triangle / diagonal, orthonormal.T / diagonal
        if not np.isfinite(coupling).all():
            return None
        inverse = _invert_unit_upper(coupling)
        result = GramSchmidt(np.abs(diagonal[:, 0]), coupling, inverse, projector)
        return result if np.isfinite(result.condition()) else None


def _invert_unit_upper(coupling: np.ndarray) -> np.ndarray:
    if len(coupling) <= _SMALL:  # no pivot moves, so this is the same, without importing SciPy
        return np.linalg.inv(coupling)
    return scipy.linalg.solve_triangular(coupling, np.eye(len(coupling)))


def float_condition(basis: np.ndarray) -> float:
    result = float_gram_schmidt(basis) if np.isfinite(basis).all() else None
    return np.inf if result is None else result.condition()


def _eliminated(basis: ExactMatrix) -> np.ndarray:
    """[BᵀB, I, Bᵀ] in echelon form. Row i is scaled by the determinant of the first i vectors."""
    rows = basis.numerators.T
    gram = from_flint(to_flint(rows) * to_flint(rows.T))
    augmented = np.hstack([gram, np.eye(len(rows), dtype=int).astype(object), rows])
    return from_flint(to_flint(augmented).fflu()[3])


def exact_projector(basis: ExactMatrix) -> Callable[[np.ndarray], np.ndarray]:
    """Applies `GramSchmidt.projector` to exact vectors (..., m), and rounds only the result."""
    return functools.partial(_project, basis, _eliminated(basis))  # a closure would not pickle


def _project(basis: ExactMatrix, upper: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    m, n = basis.numerators.shape
    exact = ExactMatrix.of(vectors.reshape(-1, m))
    products = exact.times(upper[:, 2 * n :].T).numerators * basis.denominator
    offsets = quotients(products, upper.diagonal() * exact.denominator) / basis.scale
    return offsets.reshape(*vectors.shape[:-1], n)


def exact_gram_schmidt(basis: ExactMatrix) -> GramSchmidt:
    """Correct to rounding however skewed the basis is. The vectors must be independent."""
    upper, n = _eliminated(basis), basis.numerators.shape[1]
    minors = upper.diagonal()[:, None]
    previous = np.vstack([np.ones((1, 1), object), minors[:-1]])
    return GramSchmidt(
        norms=np.sqrt(quotients(minors, previous * basis.denominator**2))[:, 0] * basis.scale,
        coupling=quotients(upper[:, :n], minors),
        inverse_coupling=quotients(upper[:, n : 2 * n], previous).T,
        projector=quotients(upper[:, 2 * n :] * basis.denominator, minors) / basis.scale,
    )


def exact_cholesky(gram: ExactMatrix) -> np.ndarray | None:
    """An upper triangular basis with this Gram matrix, or None if it is not positive definite."""
    permutation, _, _, upper = map(from_flint, to_flint(gram.numerators).fflu())
    minors = upper.diagonal()
    if (minors <= 0).any() or (permutation.diagonal() != 1).any():
        return None
    previous = np.array([1, *minors[:-1]], object)
    norms = np.sqrt(quotients(minors, previous * gram.denominator))
    with np.errstate(invalid="ignore"):
        return norms[:, None] * quotients(upper, minors[:, None])


@jax.jit
def traced_gram_schmidt(basis: jax.Array) -> GramSchmidt:
    """Differentiable. NaN where the basis is too skewed for the device's floats."""
    orthonormal, triangle = linalg.qr(basis)
    diagonal = jnp.diag(triangle)[:, None]
    coupling = triangle / diagonal
    inverse = linalg.invert_upper(coupling)
    result = GramSchmidt(jnp.abs(diagonal[:, 0]), coupling, inverse, orthonormal.T / diagonal)
    limit = math.sqrt(10 / float(jnp.finfo(basis.dtype).eps))
    is_sound = jax.lax.stop_gradient(result).condition() < limit
    return nan_unless(is_sound, result)
