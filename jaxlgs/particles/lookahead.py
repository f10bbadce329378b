"""What a prefix foretells of the weights that the levels still to come will give.

The mass under a prefix is a sum of waves, one for each dual vector. The lookahead keeps the waves
of a size-reduced dual basis, as the product ∏ⱼ (1 + 2 exp(−2π²vⱼ) cos 2πμⱼ), where μⱼ and vⱼ are
the mean and variance of coefficient j given the prefix under the continuous Gaussian. It only
steers resampling, so any positive function would leave the law unchanged.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlgs.core.arrays import matmul
from jaxlgs.prepare.plan import KleinPlan

_LARGEST_AMPLITUDE = 0.9


def reduced_dual(plan: KleinPlan) -> jax.Array:
    """The inverse of the coupling, with its rows size-reduced. It serves every σ and centre."""
    n = plan.dimension
    coupling, levels = plan.coupling.plain[:n, :n].T, jnp.arange(n)

    def add_column(level: jax.Array, columns: jax.Array) -> jax.Array:
        column = -matmul(coupling[level], columns)
        return columns.at[level].set(jnp.where(levels == level, 1, column - jnp.round(column)))

    return jax.lax.fori_loop(0, n, add_column, jnp.zeros_like(coupling)).T


class Lookahead(NamedTuple):
    """The phases μ are `dual · (offset + deviations)` modulo 1, over the levels drawn so far."""

    dual: jax.Array
    amplitudes: jax.Array  # a row for each block: as seen before that block is drawn

    @classmethod
    def of(cls, dual: jax.Array, widths: jax.Array, block_size: int) -> "Lookahead":
        levels = jnp.arange(len(widths))
        parts = ((dual * widths[None]) ** 2).reshape(len(widths), -1, block_size).sum(axis=2)
        waves = 2 * jnp.exp(-2 * math.pi**2 * jnp.cumsum(parts, axis=1).T)
        is_ahead = levels[None] // block_size <= jnp.arange(len(waves))[:, None]
        return cls(dual, jnp.where(is_ahead, jnp.minimum(waves, _LARGEST_AMPLITUDE), 0))

    def log_factor(self, block: jax.Array, phases: jax.Array) -> jax.Array:
        """For phases of shape (lanes, levels)."""
        turns = phases - jnp.round(phases)
        squares = turns * turns
        # sin πt to three digits, which is plenty here and far cheaper than a cosine.
        sines = turns * (3.1406 - squares * (5.1369 - 2.2992 * squares))
        factors = 1 + self.amplitudes[block][None] * (1 - 2 * sines * sines)
        # One logarithm serves a product of several factors, none of which is under a tenth.
        parts = jnp.split(factors, math.gcd(factors.shape[1], 16), axis=1)
        return jnp.log(math.prod(parts)).sum(axis=1)
