"""The LLRs of one received vector, from Klein draws confined to the constellation.

The draws share one stratified uniform, which each level uses and rescales. So a point of
probability q is drawn with probability min(1, Dq) in D draws, and its copies lie side by side.
Each distinct point is weighed by its posterior over that probability (Horvitz and Thompson). At
high SNR that sums a list exactly, and at low SNR it is importance sampling.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import as_real, matmul
from jaxlgs.integers.confined import draw_confined, relative_weights
from jaxlgs.klein.kernel import Span, scan_levels
from jaxlgs.mimo.system import Levels
from jaxlgs.prepare.plan import Coupling

# A prefix that all draws share explores at the first. One that is left with a single draw has the
# second, and so mostly completes itself well.
_TEMPERATURES = 2.0, 1.0
_UNDERFLOW = 1e-25


def draw(
    levels: Levels, received: jax.Array, uniforms: jax.Array, amplitudes: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """A point in each column, and the log of its chance to be among them, or +∞ for a copy."""
    (n, count), values = uniforms.shape, amplitudes.tolist()
    can_list_all = len(values) ** n <= count
    hot, cool = _TEMPERATURES

    def one_level(level: Span, pulls: Coupling, carry: tuple[jax.Array, ...]) -> tuple[Any, ...]:
        (shared, log_copies), (precision, constants, own) = carry, level.table
        slopes = (level.base - pulls.plain) * precision
        temperature = cool + (hot - cool) / math.log(count + 1) * jnp.maximum(log_copies, 0)
        coldness = 0.0 if can_list_all else 1 / temperature
        log_weights = [constants[k] + value * slopes for k, value in enumerate(values)]
        # A draw that is alone has used up the digits of the shared uniform.
        value, probability, shared = draw_confined(
            values, log_weights, coldness, jnp.where(log_copies > 0, shared, own)
        )
        return value[None], value[None], (shared, log_copies + jnp.log(probability))

    base = levels.centers(received, amplitudes)[:, None]
    constants = levels.corrections - as_real(amplitudes**2 / 2)[None] * levels.precisions[:, None]
    table = levels.precisions, constants, uniforms
    span = Span(jnp.int32(0), Coupling(levels.coupling), table, base, None, None)
    # The last level's own uniforms are never needed, so one of them places the strata.
    start = (as_real(np.arange(count)) + 0.01 + 0.98 * uniforms[-1, 0]) / count
    points, _, (_, log_copies) = scan_levels(
        span, count, one_level, (start, jnp.full(count, math.log(count)))
    )
    is_copy = abs(points[:, 1:] - points[:, :-1]).sum(axis=0) == 0
    log_chances = jnp.where(jnp.pad(is_copy, (1, 0)), jnp.inf, jnp.minimum(log_copies, 0))
    return points[levels.positions], log_chances


def log_marginals(
    matrix: jax.Array,
    received: jax.Array,
    variance: jax.Array,
    log_prior: jax.Array | None,
    drawn: tuple[jax.Array, jax.Array],
    amplitudes: np.ndarray,
) -> jax.Array:
    """For each coordinate and amplitude: its law given a point's other coordinates, averaged.

    That gives every bit both hypotheses, whatever was drawn.
    """
    (points, log_chances), values = drawn, amplitudes.tolist()
    residuals = received[:, None] - matmul(matrix, points)
    curvatures = (matrix**2).sum(axis=0)[:, None] / variance
    slopes = matmul(matrix.T * (2 / variance), residuals) + 2 * curvatures * points
    constants = -curvatures * as_real(amplitudes**2)[None] + (0 if log_prior is None else log_prior)
    log_weights = -(residuals**2).sum(axis=0) / variance
    if log_prior is not None:
        own = sum(
            jnp.where(abs(points - value) < 1e-3, log_prior[:, k, None], 0)
            for k, value in enumerate(values)
        )
        log_weights += jnp.sum(own, axis=0)

    # A copy is dropped before the largest is sought, as rounding may set it apart from its twin.
    log_weights = jnp.where(log_chances < jnp.inf, log_weights, -jnp.inf)
    best = log_weights.argmax()
    log_shares = jax.nn.log_softmax(log_weights - log_weights[best] - log_chances)
    weights = relative_weights(
        [constants[:, k, None] + each * slopes for k, each in enumerate(values)]
    )
    scale = jnp.exp(log_shares)[None] / sum(weights)
    sums = jnp.stack([matmul(each * scale, jnp.ones(len(log_shares))) for each in weights], axis=1)
    # Where those underflow, the best point's term alone is kept, as a logarithm.
    alone = constants + as_real(amplitudes)[None] * slopes[:, best, None]
    alone = jax.nn.log_softmax(alone, axis=1) + log_shares[best]
    return jnp.where(sums > _UNDERFLOW, jnp.log(jnp.maximum(sums, _UNDERFLOW)), alone)
