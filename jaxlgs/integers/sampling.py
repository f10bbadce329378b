"""Draws from the discrete Gaussian over Z."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import (
    X64_REMEDY,
    AnyArray,
    as_real,
    integer_dtype,
    is_float32,
    is_traced,
    namespace,
)
from jaxlgs.core.errors import Refusal
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.integers.inversion import draw_level, largest_exact_integer, reach_in_widths, tabulate


def sample_integers(
    key: jax.Array,
    sigma: Any,
    center: Any = 0.0,
    shape: int | Sequence[int] | None = None,
    *,
    return_valid: bool = False,
) -> Any:
    """Integers k with probability proportional to exp(−(k − c)² / 2σ²).

    `sigma` and `center` broadcast against each other, and to `shape` if it is given. Traced
    input cannot raise: with `return_valid=True` the result is `(draws, is_valid)`, and an
    invalid draw is the smallest value of the integer type, which no valid draw can be.

    >>> lgs.sample_integers(jax.random.key(0), 0.01, center=[2.2, -7.9]).tolist()
    [2, -8]
    """
    sigma, center = checks.positive_array(sigma, "sigma"), checks.real_array(center, "center")
    shape = _result_shape(sigma, center, shape)
    if not is_traced(sigma) and _reach(sigma).max(initial=0) > largest_exact_integer():
        remedy = X64_REMEDY if is_float32() else "sample a continuous normal and round it"
        raise Refusal(f"sigma = {sigma.max():g} is too wide for the device's floats", f"{remedy}")

    xp = namespace(center)
    nearest = xp.round(center)
    fraction = center - nearest
    if not is_traced(center):
        reach = 0.0 if is_traced(sigma) else _reach(sigma).max(initial=0)
        checks.require_integer_range(np.abs(nearest).max(initial=0) + reach, "the draws")
    draws, is_valid = _sample(
        key_words(key),
        as_real(sigma),
        jnp.asarray(nearest.astype(integer_dtype())),
        as_real(xp.abs(nearest)),
        as_real(fraction),
        as_real(0.5 - xp.abs(fraction)),
        shape,
    )
    return (draws, is_valid) if return_valid else draws


def _reach(sigma: AnyArray) -> AnyArray:
    return sigma * reach_in_widths() + 1


def _result_shape(sigma: AnyArray, center: AnyArray, shape: Any) -> tuple[int, ...]:
    if shape is not None:
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        shape = tuple(checks.count(size, "each entry of shape", minimum=0) for size in sizes)
        checks.require_memory(4 * math.prod(shape), "the draws", "draw them in several calls")
    try:
        joint = np.broadcast_shapes(sigma.shape, center.shape, shape or ())
    except ValueError:
        joint = None
    if joint is None or (shape is not None and joint != shape):
        goal = "against each other" if shape is None else f"to shape {shape}"
        raise Refusal(f"sigma {sigma.shape} and center {center.shape} do not broadcast {goal}")
    if math.prod(joint) >= 2**32:
        raise Refusal("one call gives fewer than 2**32 draws", "split the key and call again")
    return joint


@functools.partial(jax.jit, static_argnames="shape")
def _sample(
    words: jax.Array,
    sigma: jax.Array,
    nearest: jax.Array,
    distance: jax.Array,
    fraction: jax.Array,
    tie_gap: jax.Array,
    shape: tuple[int, ...],
) -> tuple[jax.Array, jax.Array]:
    sigma, distance, fraction, tie_gap = jax.lax.stop_gradient((sigma, distance, fraction, tie_gap))
    if sigma.ndim:
        sigma = jax.lax.broadcast_to_rank(sigma, len(shape))
    nearest, distance, fraction, tie_gap = (
        jnp.broadcast_to(array, shape) for array in (nearest, distance, fraction, tie_gap)
    )
    lanes = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    stream = Stream.from_words(words).at_lanes(lanes)
    draw = draw_level(
        tabulate(sigma),
        fraction,
        stream.signed_uniform(Purpose.LEVEL),
        stream.coarse_uniform,
        tie_gap,
    )
    limits = np.iinfo(nearest.dtype)
    is_valid = (
        checks.is_positive(sigma)
        & (_reach(sigma) <= largest_exact_integer())
        & (distance + _reach(sigma) < float(limits.max))
    )
    return jnp.where(is_valid, nearest + draw.step.astype(nearest.dtype), limits.min), is_valid
