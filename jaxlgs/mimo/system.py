"""One channel as a real system y = Hx + noise, and the levels on which Klein samples it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import as_real, matmul
from jaxlgs.mimo.constellations import Constellation

_LARGEST_PRIOR = 1e30  # past any likelihood, and a sum of them still fits float32
_RIDGE_EPSILONS = 128  # of a column's energy, so that a singular channel still factors
_LEAST_SPREAD = 1e-2  # the variance of a certain symbol, in squared spacings


def real_channel(channel: jax.Array, constellation: Constellation) -> jax.Array:
    """A column for each axis of each stream, and rows for real and then imaginary parts."""
    columns = jnp.stack([channel * axis for axis in constellation._axes], axis=-1)
    return jnp.concatenate([columns.real, columns.imag]).reshape(2 * len(channel), -1)


def log_priors(prior: jax.Array, constellation: Constellation) -> jax.Array:
    """For each real coordinate and amplitude. A bit that agrees adds nothing, however sure."""
    labels = constellation._levels()[1]
    by_axis = prior.reshape(len(prior), labels.shape[1], -1).swapaxes(1, 2)
    llr = jnp.clip(by_axis.reshape(-1, 1, labels.shape[1]), -_LARGEST_PRIOR, _LARGEST_PRIOR)
    return jax.nn.log_sigmoid(jnp.where(labels[None] == 1, llr, -llr)).sum(axis=2)


class Levels(NamedTuple):
    """Level i has the centre `projector[i] · y + base[i] − coupling[i] · x`.

    That and its precision take the levels still to come as Gaussian, with the prior's mean and
    variance: the MMSE model. The level's own prior is the true one. Amplitude k then has the log
    weight `constants[i, k] + amplitude · centre · precisions[i]`.
    """

    positions: jax.Array  # the level of each coordinate
    coupling: jax.Array
    precisions: jax.Array
    projector: jax.Array
    base: jax.Array
    constants: jax.Array

    @classmethod
    def of(
        cls, matrix: jax.Array, variance: jax.Array, log_prior: jax.Array, amplitudes: np.ndarray
    ) -> "Levels":
        values, shares = as_real(amplitudes), jnp.exp(log_prior)
        mean = matmul(shares, values)
        spread = (shares * (values[None] - mean[:, None]) ** 2).sum(axis=1)
        ridge = 1 / jnp.maximum(spread, _LEAST_SPREAD * (values[1] - values[0]) ** 2)
        # More noise or ridge than there is only moves the search. The weights use the true model.
        floors = _RIDGE_EPSILONS * float(jnp.finfo(matrix.dtype).eps) * (matrix**2).sum(axis=0)
        gain = 2 / jnp.maximum(variance, jnp.where(floors > 0, floors, floors.max()).min())
        ridge = jnp.maximum(ridge, gain * floors / 2)
        precision = gain * matmul(matrix.T, matrix) + jnp.diag(ridge)
        negated, _ = _pivot_all(precision, 1)
        _, (order, rows, variances) = _pivot_all(negated, -1)
        coupling = rows[:, order]
        to_centers = matmul(coupling + jnp.eye(len(order)), -negated[order])
        projector, base = gain * matmul(to_centers, matrix.T), matmul(to_centers, ridge * mean)
        corrections = log_prior + ridge[:, None] * (values[None] - mean[:, None]) ** 2 / 2
        constants = corrections[order] - values[None] ** 2 / variances[:, None] / 2
        positions = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        return cls(positions, coupling, 1 / variances, projector, base, constants)


def _pivot_all(matrix: jax.Array, sign: int) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """Applies regression's sweep operator to every coordinate, the least diagonal entry first.

    That turns a precision matrix into the negated covariance. With a sign of −1 it undoes this,
    fixing the surest coordinate first as V-BLAST does, and tells for each level its coordinate,
    the pull of those fixed before it, and its variance.
    """

    def pivot(state: Any, _: None) -> tuple[Any, Any]:
        matrix, diagonal = state
        index = diagonal.argmin()
        row, is_own = matrix[index], jnp.arange(len(matrix), dtype=index.dtype) == index
        left, rest = (
            jnp.where(is_own, -sign, row),
            jnp.where(is_own[:, None] | is_own[None], 0, matrix),
        )
        later = jnp.where(is_own, jnp.inf, diagonal - sign * row * row / row[index])
        level = index, jnp.where(diagonal == jnp.inf, row, 0), sign * row[index]
        return (rest - left[:, None] * (left / row[index])[None], later), level

    start = matrix, sign * jnp.diag(matrix)
    (matrix, _), levels = jax.lax.scan(pivot, start, length=len(matrix), reverse=True)
    return matrix, levels
