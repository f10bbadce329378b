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
_ROUNDS, _DAMPING = 2, 0.6
_SURE_SPREAD = 0.1  # a coordinate that the channel alone tells better than this is hardly shifted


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
    """What a channel and a prior fix for every received vector, in the order of the levels.

    The levels still to come are taken as Gaussian, with the prior's mean and variance: the MMSE
    model. A level's own prior is the true one, which `corrections` puts in the Gaussian's place.
    """

    positions: jax.Array  # the level of each coordinate
    coupling: jax.Array
    precisions: jax.Array
    projector: jax.Array  # the model's posterior mean is `projector · y + base`
    base: jax.Array
    covariance: jax.Array
    corrections: jax.Array
    trust: jax.Array

    @classmethod
    def of(
        cls, matrix: jax.Array, variance: jax.Array, log_prior: jax.Array, amplitudes: np.ndarray
    ) -> "Levels":
        values, shares = as_real(amplitudes), jnp.exp(log_prior)
        mean = matmul(shares, values)
        spread = (shares * (values[None] - mean[:, None]) ** 2).sum(axis=1)
        unit = float(amplitudes[1] - amplitudes[0]) ** 2
        ridge = 1 / jnp.maximum(spread, _LEAST_SPREAD * unit)
        # More noise or ridge than there is only moves the search. The weights use the true model.
        floors = _RIDGE_EPSILONS * float(jnp.finfo(matrix.dtype).eps) * (matrix**2).sum(axis=0)
        gain = 2 / jnp.maximum(variance, jnp.where(floors > 0, floors, floors.max()).min())
        ridge = jnp.maximum(ridge, gain * floors / 2)
        precision = gain * matmul(matrix.T, matrix) + jnp.diag(ridge)
        negated, _ = _pivot_all(precision, 1)
        _, (order, rows, variances) = _pivot_all(negated, -1)
        positions = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
        to_means = -negated[order]
        from_channel = jnp.maximum(-1 / jnp.diag(negated) - ridge, 0)
        corrections = log_prior + ridge[:, None] * (values[None] - mean[:, None]) ** 2 / 2
        return cls(
            positions=positions,
            coupling=rows[:, order],
            precisions=1 / variances,
            projector=gain * matmul(to_means, matrix.T),
            base=matmul(to_means, ridge * mean),
            covariance=to_means[:, order],
            corrections=corrections[order],
            trust=1 / (1 + _SURE_SPREAD * unit * from_channel[order]),
        )

    def centers(self, received: jax.Array, amplitudes: np.ndarray) -> jax.Array:
        """Level i's centre is this, less `coupling[i] · x`.

        Expectation propagation first shifts each Gaussian towards what the constellation says of
        its coordinate. It leaves the variances alone, so the factors serve every received vector.
        """
        values, variances = as_real(amplitudes), jnp.diag(self.covariance)
        start = matmul(self.projector, received) + self.base
        means, shifts = start, jnp.zeros_like(start)
        for _ in range(_ROUNDS):
            gaps = values[:, None] - means[None]
            log_shares = self.corrections.T - gaps * (shifts[None] + gaps / variances[None] / 2)
            moves = (jax.nn.softmax(log_shares, axis=0) * gaps).sum(axis=0)
            shifts += _DAMPING * (self.trust * (shifts + moves / variances) - shifts)
            means = start + matmul(self.covariance, shifts)
        return means + matmul(self.coupling, means) - shifts / self.precisions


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
