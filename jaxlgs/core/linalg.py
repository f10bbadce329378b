"""Factorisations for traced matrices, as loops of products.

JAX's own call LAPACK, and two batched calls in one CPU program can deadlock, each waiting for
the other's threads. Their derivatives also multiply at the default precision, which a GPU rounds.
"""

import jax
import jax.numpy as jnp

from jaxlgs.core.arrays import matmul

_Pair = tuple[jax.Array, jax.Array]


@jax.custom_jvp
def qr(matrix: jax.Array) -> _Pair:
    """Gram–Schmidt, twice over. Unlike reflections, it keeps disjoint vectors exactly apart."""

    def add_vector(index: jax.Array, done: jax.Array) -> jax.Array:
        vector = matrix[:, index]
        for _ in range(2):
            vector = vector - matmul(matmul(done, vector), done)
        vector = vector / jnp.abs(vector).max()  # or its square may overflow
        return done.at[index].set(vector / jnp.sqrt((vector * vector).sum()))

    rows = jax.lax.fori_loop(0, matrix.shape[1], add_vector, jnp.zeros_like(matrix.T))
    return rows.T, jnp.triu(matmul(rows, matrix))


@qr.defjvp
def _qr_derivative(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[_Pair, _Pair]:
    orthonormal, triangle = qr(*primals)
    motion = matmul(tangents[0], invert_upper(triangle))
    in_span = matmul(orthonormal.T, motion)
    stretch = jnp.triu(in_span) + jnp.tril(in_span, -1).T  # dR · R⁻¹; the rest is a rotation
    derivatives = motion - matmul(orthonormal, stretch), matmul(stretch, triangle)
    return (orthonormal, triangle), derivatives


@jax.custom_jvp
def invert_upper(triangle: jax.Array) -> jax.Array:
    size = len(triangle)
    identity = jnp.eye(size, dtype=triangle.dtype)

    def add_row(count: jax.Array, inverse: jax.Array) -> jax.Array:
        row = size - 1 - count
        rest = identity[row] - matmul(triangle[row], inverse)
        return inverse.at[row].set(rest / triangle[row, row])

    return jax.lax.fori_loop(0, size, add_row, jnp.zeros_like(triangle))


@invert_upper.defjvp
def _inverse_derivative(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> _Pair:
    inverse = invert_upper(*primals)
    return inverse, -matmul(matmul(inverse, jnp.triu(tangents[0])), inverse)


@jax.custom_jvp
def cholesky(matrix: jax.Array) -> jax.Array:
    """The upper triangular R with RᵀR = `matrix`. All NaN unless that is positive definite."""
    matrix, columns = (matrix + matrix.T) / 2, jnp.arange(len(matrix))

    def add_row(index: jax.Array, triangle: jax.Array) -> jax.Array:
        rest = matrix[index] - matmul(triangle[:, index], triangle)
        return triangle.at[index].set(jnp.where(columns >= index, rest, 0) / jnp.sqrt(rest[index]))

    triangle = jax.lax.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix))
    return jnp.where(jnp.isfinite(triangle).all(), triangle, jnp.nan)


@cholesky.defjvp
def _cholesky_derivative(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> _Pair:
    triangle = cholesky(*primals)
    inverse = invert_upper(triangle)
    motion = matmul(inverse.T, matmul((tangents[0] + tangents[0].T) / 2, inverse))
    return triangle, matmul((jnp.triu(motion) + jnp.triu(motion, 1)) / 2, triangle)
