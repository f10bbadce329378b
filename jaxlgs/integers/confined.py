"""One level's draw when it is confined to a few values, by inverting the CDF."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray


class ConfinedDraw(NamedTuple):
    value: jax.Array
    probability: jax.Array
    uniform: jax.Array  # where the given one fell within the value's share, so uniform again


def relative_weights(log_weights: Sequence[jax.Array], power: AnyArray = 1) -> list[jax.Array]:
    """Over the largest. An array for each value, as a CPU is slow to reduce along a short axis."""
    largest = jax.lax.stop_gradient(functools.reduce(jnp.maximum, log_weights))
    return [jnp.exp((each - largest) * power) for each in log_weights]


def draw_confined(
    values: Sequence[float], log_weights: Sequence[jax.Array], power: AnyArray, uniform: jax.Array
) -> ConfinedDraw:
    """In proportion to a power of the weights. Ascending uniforms give the values in order."""
    *bounds, total = itertools.accumulate(relative_weights(log_weights, power))
    mark = jnp.clip(uniform, 0, 1 - float(jnp.finfo(uniform.dtype).eps)) * total
    passed = [(mark >= bound).astype(mark.dtype) for bound in bounds]
    value = values[0] + sum(
        gap * each for gap, each in zip(np.diff(values).tolist(), passed, strict=True)
    )
    below = functools.reduce(jnp.maximum, map(jnp.multiply, passed, bounds))
    above = functools.reduce(
        jnp.minimum, (b + p * total for b, p in zip(bounds, passed, strict=True)), total
    )
    return ConfinedDraw(
        jnp.asarray(value), (above - below) / total, (mark - below) / (above - below)
    )
