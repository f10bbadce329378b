"""Concrete or traced: bad concrete input raises, and bad traced input can only be marked.

Code that states mathematics calls `require` and `namespace`, and is the same for both. Only code
that runs another algorithm on the host asks `is_traced`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from jaxlgs.core.arrays import AnyArray, as_real, namespace
from jaxlgs.core.errors import Refusal, Remedy


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_outermost() -> bool:
    has_moved = hasattr(jax.extend.core, "get_opaque_trace_state")  # in JAX 0.10
    home: Any = jax.extend.core if has_moved else jax.core
    here = home.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == home.get_opaque_trace_state()


def known_or(value: Any, default: Any) -> Any:
    return default if is_traced(value) else value


def may_all_hold(flags: jax.Array) -> bool:
    """False only if a flag is known to be. NumPy looks where it can, as it compiles nothing."""
    if is_traced(flags):
        return True
    with jax.core.eval_context():
        return bool((np.asarray(flags) if flags.is_fully_addressable else flags).all())


def require(
    holds: AnyArray,
    cause: str | Callable[[], str],
    *remedies: str | Remedy,
    error: type[Refusal] = Refusal,
) -> AnyArray:
    """Raises if `holds` is known to fail anywhere, and otherwise returns it, to mark results with.

    A cause that prints values must be a function, as traced ones cannot be printed.
    """
    # Under `jax.grad` a comparison of traced values is itself concrete.
    is_known = namespace(holds) is np or (is_outermost() and not is_traced(holds))
    if is_known and not namespace(holds).all(holds):
        raise error(cause() if callable(cause) else cause, *remedies)
    return holds


def require_unmarked(
    value: jax.Array, cause: str, *remedies: str | Remedy, error: type[Refusal] = Refusal
) -> None:
    """Turns the NaN of a compiled check into an error, where the result can be seen."""
    if not is_traced(value) and value.is_fully_addressable:
        require(~np.isnan(value), cause, *remedies, error=error)


def require_concrete(what: str, *trees: Any, remedy: str = "call it outside jit") -> None:
    if is_traced(trees):
        raise Refusal(f"{what} runs on the host and needs concrete input", remedy)


def alike(*arrays: AnyArray) -> tuple[AnyArray, ...]:
    """All in the host's float64 if they can be, and otherwise all in the device's floats."""
    return tuple(map(as_real, arrays)) if is_traced(arrays) else arrays


def in_units(length: AnyArray, unit: AnyArray) -> jax.Array:
    """The quotient on the device. The host divides where it can, as either may overflow float32."""
    length, unit = alike(length, unit)
    return as_real(length / unit)


def to_device(tree: Any) -> Any:
    """Every leaf as a JAX array. Host values stay concrete even inside a trace."""

    def convert(leaf: Any) -> jax.Array:
        if is_traced(leaf):
            return leaf
        with jax.core.eval_context():
            return jnp.asarray(np.asarray(leaf))

    return jax.tree.map(convert, tree)


def without_derivatives(tree: Any) -> Any:
    """`stop_gradient` for the traced leaves only, so that host values keep their precision."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def known_value(value: Any) -> AnyArray | None:
    """The value behind an array, which `jax.grad` still knows and `jax.jit` does not."""
    if isinstance(value, jax.core.Tracer):
        return value.to_concrete_value()
    return value


def forbid_derivative(cause: str, *remedies: str) -> Callable[[Any], Any]:
    """An identity function that raises when it is differentiated."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise Refusal(cause, *remedies)

    identity = jax.custom_jvp(lambda value: value)
    identity.defjvp(refuse)
    return identity
