"""Differences of large, nearly equal numbers at twice the device's precision.

A traced centre of size 10⁶ leaves float32 no digits for its distance to the lattice. So a
host value travels as its rounding and a remainder, and c − Bx is summed without error.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real, matmul, real_dtype, with_value
from jaxlgs.core.tracing import is_traced


def float32_remainder(value: AnyArray) -> AnyArray:
    """What rounding a host value to float32 would lose."""
    if is_traced(value):
        return jnp.zeros_like(value)
    with np.errstate(over="ignore"):
        return np.nan_to_num(value - value.astype(np.float32), posinf=0.0, neginf=0.0)


def usable_remainder(value: AnyArray, remainder: AnyArray) -> jax.Array:
    """The remainder, unless the value was never rounded or has since been replaced."""
    value, remainder = jax.lax.stop_gradient((as_real(value), as_real(remainder)))
    if real_dtype() != np.float32:
        return jnp.zeros_like(value)
    return jnp.where(jnp.abs(remainder) <= jnp.abs(value) * 2.0**-24, remainder, 0.0)


def host_value(value: AnyArray, remainder: AnyArray) -> np.ndarray:
    """The float64 value of a concrete leaf, which a round trip through jit may have rounded."""
    if value.dtype == np.float64:
        return np.asarray(value)
    value, remainder = np.asarray(value, np.float64), np.asarray(remainder, np.float64)
    return value + np.where(np.abs(remainder) <= np.abs(value) * 2.0**-24, remainder, 0.0)


def two_sum(left: jax.Array, right: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rounded sum and its exact rounding error."""
    total = left + right
    # The barrier stops the compiler from cancelling a constant `left` out of `total − left`.
    from_right = jax.lax.optimization_barrier(total) - left
    return total, (left - (total - from_right)) + (right - from_right)


def _halves(value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two parts, each so short that the product of any two is exact."""
    info = jnp.finfo(value.dtype)
    high = jax.lax.reduce_precision(value, info.nexp, (info.nmant + 1) // 2 - 1)
    return high, value - high


@jax.jit
def subtract_product(start: jax.Array, integers: jax.Array, rows: jax.Array) -> jax.Array:
    """`start − integers @ rows`, rounded once. Shapes: (..., m), (..., n) and (n, m)."""
    plain = start - matmul(integers.astype(start.dtype), rows)
    start, rows = jax.lax.stop_gradient((start, rows))
    low_bits = integers & 0xFFF
    parts = (*_halves((integers - low_bits).astype(start.dtype)), low_bits.astype(start.dtype))

    def subtract_row(
        carry: tuple[jax.Array, jax.Array], inputs: tuple[jax.Array, tuple[jax.Array, ...]]
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        total, error = carry
        row, factors = inputs
        for half in _halves(jnp.broadcast_to(row, total.shape)):
            for factor in factors:
                total, lost = two_sum(total, -factor[..., None] * half)
                error = error + lost
        return (total, error), None

    columns = tuple(jnp.moveaxis(part, -1, 0) for part in parts)
    (total, error), _ = jax.lax.scan(subtract_row, (start, jnp.zeros_like(start)), (rows, columns))
    return with_value(plain, total + error)
