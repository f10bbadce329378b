"""Checks of concrete input. Each error names the cause and a remedy."""

import importlib
import operator
import os
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import X64_REMEDY, AnyArray, as_real, integer_dtype, is_traced
from jaxlgs.core.errors import Refusal


def real_array(value: Any, name: str) -> AnyArray:
    """Finite float64 on the host if concrete; the device's dtype, unchecked, if traced."""
    if is_traced(value):
        return as_real(value)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise Refusal(f"{name} must be real numbers in a regular array ({error})") from None
    if not np.isfinite(array).all():
        raise Refusal(f"{name} holds NaN or infinity", "give finite numbers")
    return array


def positive_array(value: Any, name: str) -> AnyArray:
    array = real_array(value, name)
    if not is_traced(array) and (array <= 0).any():
        raise Refusal(f"{name} must be positive, but got {array.min():g}")
    return array


def positive_scalar(value: Any, name: str) -> AnyArray:
    array = positive_array(value, name)
    if array.ndim:
        raise Refusal(
            f"{name} must be one number, but has shape {array.shape}", "use jax.vmap for several"
        )
    return array


def is_positive(value: AnyArray) -> AnyArray:
    """The traced counterpart of `positive_array`'s check."""
    return (value > 0) & (value < np.inf)


def probability(value: Any, name: str) -> AnyArray:
    array = positive_array(value, name)
    if not is_traced(array) and (array >= 1).any():
        raise Refusal(f"{name} must lie strictly between 0 and 1, but got {array.max():g}")
    return array


def count(value: Any, name: str, minimum: int = 1) -> int:
    if is_traced(value):
        raise Refusal(f"{name} fixes the work's shape and cannot be traced", "mark it static")
    try:
        number = operator.index(value)
    except TypeError:
        raise Refusal(f"{name} must be an integer, but got {value!r}") from None
    if number < minimum:
        raise Refusal(f"{name} must be at least {minimum}, but got {number}")
    return number


def require_last_axis(array: AnyArray, length: int, name: str, meaning: str) -> None:
    if array.ndim == 0 or array.shape[-1] != length:
        raise Refusal(
            f"{name} has shape {array.shape}, but needs length {length}: one entry for {meaning}"
        )


def coefficient_array(value: Any, dimension: int, name: str = "coefficients") -> AnyArray:
    """Integers of shape (..., dimension): int64 on the host, or traced and marked where bad."""
    array: AnyArray
    if is_traced(value):
        given, lowest = jnp.asarray(value), np.iinfo(integer_dtype()).min
        array = given.astype(integer_dtype())
        if jnp.issubdtype(given.dtype, jnp.floating):
            is_sound = (given == jnp.round(given)) & (jnp.abs(given) < -float(lowest))
            array = jnp.where(is_sound, array, lowest)
    else:
        floats = real_array(value, name)
        if (floats != np.round(floats)).any():
            raise Refusal(f"{name} must be integers: the x of a lattice point Bx, not the point")
        if (np.abs(floats) >= 2.0**63).any():
            raise Refusal(f"{name} overflow int64", "reduce the basis or move the centre")
        array = np.asarray(value).astype(np.int64)
    require_last_axis(array, dimension, name, "each basis vector")
    return array


def is_marked(integers: AnyArray) -> AnyArray:
    """Where traced integers hold the smallest value of their type, which stands for NaN."""
    return integers == np.iinfo(integers.dtype).min


def require_integer_range(largest: float, what: str) -> None:
    dtype = integer_dtype()
    if not largest < np.iinfo(dtype).max:
        remedy = "lower sigma, subtract a nearby lattice point from the centre, or pass reduce=True"
        if dtype == np.int32:
            remedy = f"{X64_REMEDY}, {remedy}"
        raise Refusal(f"{what} reach {largest:.3g} and would overflow {dtype}", f"{remedy}")


def _memory_limit() -> int | None:
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"] * jax.local_device_count()
    if not hasattr(os, "sysconf"):
        return None
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def require_memory(num_values: int, what: str, remedy: str) -> None:
    """Refuses a result of `num_values` numbers that cannot fit, with a working copy, in memory."""
    needed, limit = 2 * num_values * integer_dtype().itemsize, _memory_limit()
    if limit is not None and needed > limit:
        raise Refusal(
            f"{what} need about {needed / 1000000000.0:.3g} GB of memory, and there is "
            f"{limit / 1000000000.0:.3g} GB",
            f"{remedy}",
        )


def import_optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which the '{extra}' extra installs: "
            f'run pip install ".[{extra}]" in a clone of jaxlgs ({error})'
        ) from error
