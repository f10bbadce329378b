"""Launching a compiled program: on which devices, and with which options."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxlgs.core.arrays import rounded_up
from jaxlgs.core.devices import (
    Devices,
    Tiling,
    on_cpu,
    per_platform,
    placed_by,
    replicate,
    resolve_mesh,
)
from jaxlgs.core.memory import refusing_exhaustion
from jaxlgs.core.threads import map_on_cores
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


def tiled(tiling_of: Callable[..., Tiling]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Runs `function(shared, numbers, items, static)` over the tiles that `tiling_of` chooses.

    That is called as `tiling_of(count, shared, static, mesh)`, and the result of this as
    `call(count, shared, items, static, devices=, is_large=)`. One CPU device shares the tiles among
    threads. Elsewhere, and under a caller's trace, they all make one program.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def whole(shared: Any, items: Any, static: Any, count: int, mesh: Mesh | None) -> Any:
            def on_tile(shared: Any, numbers: jax.Array, items: Any) -> Any:
                return function(shared, numbers, items, static)

            return per_platform(
                lambda: tiling_of(count, shared, static, mesh).map(on_tile, shared, items)
            )

        @functools.cache
        def jitted(which: Callable[..., Any], is_tuned: bool) -> Any:
            static = (2, 3, 4) if which is whole else (3,)
            options = CPU_OPTIONS if is_tuned else None
            return jax.jit(which, static_argnums=static, compiler_options=options)

        def call(
            count: int, shared: Any, items: Any, static: Any, *, devices: Devices, is_large: bool
        ) -> Any:
            mesh = resolve_mesh(devices, shared, items, worthwhile=is_large)
            with placed_by(mesh, shared, items), refusing_exhaustion():
                is_eager = is_outermost() and not is_traced(shared, items)
                # Only an outermost jit may have options.
                is_tuned = is_eager and on_cpu() and _compiler_knows_options()
                if is_eager and on_cpu() and mesh is None and _is_on_one_device(shared, items):
                    tiling = tiling_of(count, shared, static, None)
                    return map_on_cores(tiling, jitted(function, is_tuned), shared, items, static)
                padded = rounded_up(count) if is_eager and items is None else count
                inputs = *replicate((shared, items), mesh), static, padded, mesh
                result = _finished(jitted(whole, is_tuned), *inputs)
            if padded == count:
                return result
            return jax.tree.map(lambda leaf: leaf[:count] if leaf.ndim else leaf, result)

        return call

    return decorate


def _is_on_one_device(*trees: Any) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array))
    return all(len(array.sharding.device_set) == 1 for array in arrays)
