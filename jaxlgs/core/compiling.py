"""`jax.jit` with the compiler options that suit the samplers' loops on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxlgs.core.devices import on_cpu

CPU_OPTIONS = {
    # A tile's loops are so short that sharing one among threads costs more than it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _compiler_knows_options() -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=CPU_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _is_outermost() -> bool:
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def tuned_jit(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Only an outermost jit may have options, so under a caller's trace this is plain `jax.jit`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnames=static_argnames)
        tuned = jax.jit(function, static_argnames=static_argnames, compiler_options=CPU_OPTIONS)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            is_tuned = on_cpu() and _is_outermost() and _compiler_knows_options()
            return (tuned if is_tuned else plain)(*arguments)

        return call

    return decorate
