"""Checks of concrete input. Each error names the cause and a remedy."""

import importlib
import operator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real, integer_dtype, is_float32, namespace, real_dtype
from jaxlgs.core.errors import FLOAT64, REDUCE, Refusal, Remedy
from jaxlgs.core.memory import require_memory as require_memory
from jaxlgs.core.numbers import as_vectors, is_numeric_array, python_numbers, unrounded_array
from jaxlgs.core.tracing import alike, is_traced, require, require_concrete, to_device

_MOVE_CENTER = "subtract a nearby lattice point from the centre"


def real_array(value: Any, name: str) -> AnyArray:
    """Finite float64 on the host if concrete; the device's dtype, unchecked, if traced."""
    if is_traced(value):
        return as_real(value)
    try:
        array = np.asarray(value if is_numeric_array(value) else python_numbers(value))
        if array.dtype.kind not in "iufO":
            raise TypeError(f"its type is {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise Refusal(f"{name} must be real numbers in a regular array ({error})") from None
    if not np.isfinite(array).all():
        raise Refusal(f"{name} holds NaN or infinity", "give finite numbers")
    return array


def complex_array(value: Any, name: str) -> AnyArray:
    """Finite numbers, not copied or widened, as a batch may fill much of the memory."""
    try:
        array = (jnp if is_traced(value) else np).asarray(value)
        if array.dtype.kind not in "iufc":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise Refusal(f"{name} must be numbers in a regular array ({error})") from None
    if not is_traced(array):
        require(np.isfinite(array), f"{name} holds NaN or infinity", "give finite numbers")
        if array.dtype == np.complex128 or array.dtype == np.float64:
            largest = max(
                max(part.max(initial=0), -part.min(initial=0)) for part in (array.real, array.imag)
            )
            require(largest <= np.finfo(real_dtype()).max, f"{name} overflows float32", FLOAT64)
    return array


def integer_and_fraction(value: Any, name: str) -> tuple[AnyArray, AnyArray]:
    """The nearest integers and the rest, split before any rounding."""
    floats = real_array(value, name)
    nearest = namespace(floats).round(floats)
    if is_traced(value) or (exact := unrounded_array(value)).dtype.kind == "f":
        return nearest, floats - nearest
    integers = np.frompyfunc(round, 1, 1)(exact) if exact.dtype == object else exact
    if (abs(floats) < 2.0**63).all():  # no device holds the others
        nearest = np.asarray(integers, np.int64)
    return nearest, np.asarray(exact - integers, np.float64)


def positive_array(value: Any, name: str) -> AnyArray:
    array = real_array(value, name)
    require(array > 0, lambda: f"{name} must be positive, but got {array.min():g}")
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
    require(array < 1, lambda: f"{name} must lie strictly between 0 and 1, but got {array.max():g}")
    return array


def count(value: Any, name: str, minimum: int = 1) -> int:
    require_concrete(f"shaping the work by {name}", value, remedy="mark it static")
    try:
        number = operator.index(value)
    except TypeError:
        raise Refusal(f"{name} must be an integer, but got {value!r}") from None
    if number < minimum:
        raise Refusal(f"{name} must be at least {minimum}, but got {number}")
    return number


def require_type(value: Any, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise Refusal(f"expected a {kind.__name__}, not {type(value).__name__}", remedy)


def require_last_axis(array: AnyArray, length: int, name: str, meaning: str) -> None:
    if array.ndim == 0 or array.shape[-1] != length:
        raise Refusal(
            f"{name} has shape {array.shape}, but needs length {length}: one entry for {meaning}"
        )


def coefficient_array(value: Any, dimension: int, name: str = "coefficients") -> AnyArray:
    """Integers of shape (..., dimension): int64 on the host, or traced and marked where bad."""
    array: AnyArray
    if is_traced(value):
        given = jnp.asarray(value)
        array = given.astype(integer_dtype())
        if jnp.issubdtype(given.dtype, jnp.floating):
            is_sound = (given == jnp.round(given)) & require_integer_range(abs(given), name)
            array = marked_unless(is_sound, array)
    else:
        value = as_vectors(value, dimension)
        floats = real_array(value, name)
        exact = unrounded_array(value)
        require(exact % 1 == 0, f"{name} must be integers: the x of a point Bx, not the point")
        require(abs(floats) < 2.0**63, f"{name} overflow int64", REDUCE, _MOVE_CENTER)
        array = exact.astype(np.int64)
    require_last_axis(array, dimension, name, "each basis vector")
    return array


def is_marked(integers: AnyArray) -> AnyArray:
    """Where traced integers hold the smallest value of their type, which stands for NaN."""
    return integers == np.iinfo(integers.dtype).min


def marked_unless(is_valid: AnyArray, integers: jax.Array) -> jax.Array:
    return jnp.where(is_valid, integers, np.iinfo(integers.dtype).min)


def require_integer_range(sizes: AnyArray, what: str) -> AnyArray:
    """Whether the device's integers hold numbers of these sizes, which floats may have rounded."""
    dtype, sizes = integer_dtype(), namespace(sizes).asarray(sizes, float)
    return require(
        sizes < np.iinfo(dtype).max * (1 - 16 * float(np.finfo(sizes.dtype).eps)),
        lambda: f"{what} reach {sizes.max():.3g} and would overflow {dtype}",
        *float64_or("lower sigma", _MOVE_CENTER, REDUCE),
    )


def float64_or(*remedies: str | Remedy) -> tuple[str | Remedy, ...]:
    return (FLOAT64, *remedies) if is_float32() else remedies


def device_integers(integers: AnyArray, what: str, reach: AnyArray = 0.0) -> tuple[AnyArray, ...]:
    """In the device's type, and whether each stays in range when moved by up to `reach`."""
    bounded = integers.clip(-(10**300), 10**300) if integers.dtype == object else integers
    sizes = abs(bounded.astype(float))
    require_integer_range(sizes, what)
    sizes, reach = namespace(sizes, reach).broadcast_arrays(*alike(sizes, reach))
    fits = require_integer_range(sizes + reach, what)
    return to_device(integers.astype(integer_dtype())), fits


def import_optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, which the '{extra}' extra installs: "
            f'run pip install ".[{extra}]" in a clone of jaxlgs ({error})'
        ) from error
