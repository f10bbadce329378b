"""Draws from the discrete Gaussian over Z."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core import checks
from jaxlgs.core.arrays import AnyArray, as_real
from jaxlgs.core.compiling import compiled
from jaxlgs.core.errors import Refusal
from jaxlgs.core.streams import Purpose, Stream, key_words
from jaxlgs.core.tracing import require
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
    sigma = checks.positive_array(sigma, "sigma")
    nearest, fraction = checks.integer_and_fraction(center, "center")
    shape, reach = _result_shape(sigma, fraction, shape), sigma * reach_in_widths() + 1
    is_narrow_enough = require(
        reach <= largest_exact_integer(),
        lambda: f"sigma = {sigma.max():g} is too wide for the device's floats",
        *checks.float64_or("sample a continuous normal and round it"),
    )
    nearest, fits = checks.device_integers(nearest, "the draws", reach)
    flags = checks.is_positive(sigma), is_narrow_enough, fits
    reals = map(as_real, (sigma, fraction, 0.5 - abs(fraction)))
    draws, is_valid = _sample(key_words(key), nearest, flags, *reals, shape)
    return (draws, is_valid) if return_valid else draws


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


@compiled("shape")
def _sample(
    words: jax.Array,
    nearest: jax.Array,
    flags: tuple[jax.Array, ...],
    sigma: jax.Array,
    fraction: jax.Array,
    tie_gap: jax.Array,
    shape: tuple[int, ...],
) -> tuple[jax.Array, jax.Array]:
    sigma, fraction, tie_gap = jax.lax.stop_gradient((sigma, fraction, tie_gap))
    if sigma.ndim:
        sigma = jax.lax.broadcast_to_rank(sigma, len(shape))
    lanes = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    _, nearest, fraction, tie_gap, *each = jnp.broadcast_arrays(
        lanes, nearest, fraction, tie_gap, *flags
    )
    stream = Stream.from_words(words).at_lanes(lanes)
    uniform = stream.signed_uniform(Purpose.LEVEL)
    step = draw_level(tabulate(sigma), fraction, uniform, stream.coarse_uniform, tie_gap).step
    is_valid = jnp.stack(each).all(axis=0)
    return checks.marked_unless(is_valid, nearest + step.astype(nearest.dtype)), is_valid
