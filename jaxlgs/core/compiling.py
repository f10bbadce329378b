"""Launching a compiled program: on which devices, and with which options."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxlgs.core.devices import Devices, on_cpu, placed_by, replicate, resolve_mesh
from jaxlgs.core.memory import refusing_exhaustion
from jaxlgs.core.tracing import is_outermost, is_traced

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


def _finished(jitted: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Waits for the result, or a lack of memory would surface wherever it is first read."""
    with refusing_exhaustion():
        result = jitted(*arguments, **keywords)
        return result if is_traced(result) else jax.block_until_ready(result)


def compiled(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for code that asks `on_cpu`, or whose memory grows with the request.

    It runs where JAX puts it: on an argument that is a mesh, or else beside its inputs.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnames=static_argnames)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            given = (*arguments, *keywords.values())
            mesh = next((each for each in given if isinstance(each, Mesh)), None)
            with placed_by(mesh, given):
                return _finished(jitted, *arguments, **keywords)

        return call

    return decorate


def program(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compiles a function whose last argument is a mesh, for which callers pass `devices`.

    Only an outermost jit may have options, so under a caller's trace this is plain `jax.jit`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jit = functools.partial(jax.jit, function, static_argnames=(*static_argnames, "mesh"))
        plain, tuned = jit(), jit(compiler_options=CPU_OPTIONS)

        def call(*arguments: Any, devices: Devices, is_large: bool) -> Any:
            mesh = resolve_mesh(devices, arguments, worthwhile=is_large)
            with placed_by(mesh, arguments):
                is_tuned = on_cpu() and is_outermost() and _compiler_knows_options()
                return _finished(tuned if is_tuned else plain, *replicate(arguments, mesh), mesh)

        return call

    return decorate
