"""Moving between the host (NumPy, float64) and the device (JAX, its current dtype)."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy array on the host or a JAX array on the device: much of the geometry serves both.
AnyArray: TypeAlias = Any

SQRT_2PI = math.sqrt(2 * math.pi)
_TIE_EPSILONS = 16


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def integer_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.int64))


def is_float32() -> bool:
    return real_dtype() == np.float32


def fits_floats(array: AnyArray) -> AnyArray:
    """Whether the device's floats hold these entries, and modest multiples of them."""
    return abs(array).max() <= np.finfo(real_dtype()).max / 2**10


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array, otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def as_real(value: Any) -> jax.Array:
    return jnp.asarray(value, real_dtype())


def as_inexact(value: Any) -> jax.Array:
    """As `as_real`, except that a complex value stays complex."""
    return jnp.asarray(value) if jnp.iscomplexobj(value) else as_real(value)


def fresh_views(tree: Any) -> Any:
    """New views of the NumPy leaves, for arrays that outlive the trace they are about to enter.

    JAX remembers a traced constant's dtype by the array's identity, so an array seen both with
    and without `jax.enable_x64` fails to compile.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """A matrix product that a GPU may not round to TF32, which would corrupt Klein's centres."""
    if namespace(left, right) is np:
        return left @ right
    return jnp.matmul(*fresh_views((left, right)), precision=jax.lax.Precision.HIGHEST)


def expand_like(vector: AnyArray, reference: AnyArray) -> AnyArray:
    """`vector` with leading axes added, so that it broadcasts under strict rank promotion."""
    return vector.reshape((1,) * (reference.ndim - vector.ndim) + vector.shape)


def with_value(differentiable: jax.Array, value: jax.Array) -> jax.Array:
    """An array that equals `value` and has the derivatives of `differentiable`."""
    frozen = jax.lax.stop_gradient
    return frozen(value) + (differentiable - frozen(differentiable))


def without_rounding(difference: jax.Array, size: AnyArray) -> jax.Array:
    """Zero where a difference of numbers of this size is only rounding. Derivatives are kept."""
    is_noise = jnp.abs(difference) <= _TIE_EPSILONS * float(jnp.finfo(difference.dtype).eps) * size
    return difference - jax.lax.stop_gradient(jnp.where(is_noise, difference, 0))


def nan_unless(is_valid: AnyArray, tree: Any) -> Any:
    """NaN where invalid. A product, not a select, so that the derivatives are NaN there too."""
    if namespace(is_valid) is np and np.all(is_valid):
        return tree
    factor = jnp.where(is_valid, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), tree)


def ceil_divide(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def next_power_of_two(count: int) -> int:
    return 1 << max(count - 1, 0).bit_length()


def rounded_up(count: int) -> int:
    """To one of eight sizes in each doubling, so that nearby counts share a compiled program."""
    step = max(next_power_of_two(count) // 16, 1)
    return ceil_divide(count, step) * step
