"""Launching a sampler's compiled program: on which devices, and with which options."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxlgs.core.devices import Devices, on_cpu, replicate, resolve_mesh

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


def program(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compiles a function whose last argument is a mesh, for which callers pass `devices`.

    Only an outermost jit may have options, so under a caller's trace this is plain `jax.jit`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jit = functools.partial(jax.jit, function, static_argnames=(*static_argnames, "mesh"))
        plain, tuned = jit(), jit(compiler_options=CPU_OPTIONS)

        def call(*arguments: Any, devices: Devices, is_large: bool) -> Any:
            mesh = resolve_mesh(devices, arguments, worthwhile=is_large)
            is_tuned = on_cpu() and _is_outermost() and _compiler_knows_options()
            return (tuned if is_tuned else plain)(*replicate(arguments, mesh), mesh)

        return call

    return decorate
